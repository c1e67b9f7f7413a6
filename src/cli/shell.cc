#include <unistd.h>

#include <csignal>

#include "base/random.h"
#include "cli/rehearsal.h"
#include "cli/relay.h"
#include "cli/service_access.h"
#include "cli/service_commands.h"
#include "monitor/launch.h"

namespace specreds::cli {
namespace {

using failover::Command;

constexpr auto kRepairHeartbeat = 2s;

int run_in_primary(ServiceAccess& access, const ShellCommand& command) {
  const std::string& service = access.service().name;
  auto refuse = [&](const std::string& lack) {
    if (access.placement().repair || access.status().at("state") == "repairing") {
      fail(EBUSY,
           "an operator is repairing {0}, so it has no primary; wait for that to end, and see: "
           "specreds status {0}",
           service);
    }
    fail(ESRCH, "{}; to work on its disk without the application, run: specreds shell {} --repair",
         lack, service);
  };
  const auto primary = access.placement().primary;
  if (!primary) refuse(service + " has no primary");
  const auto docker = access.engine_of(*primary);
  const HttpResponse created =
      docker->call("POST", "/containers/" + InstanceName{service, primary->serial}.str() + "/exec",
                   Docker::kSlow, {404, 409},
                   to_text({{"Cmd", command.words},
                            {"User", command.user},
                            {"Tty", command.terminal},
                            {"AttachStdin", true},
                            {"AttachStdout", true},
                            {"AttachStderr", true}}));
  if (!created.ok()) refuse("the primary of " + service + " is not running");
  const std::string path =
      "/exec/" + url_encode(parse_json(created.body, "Docker's answer").value("Id", ""));
  Relay(*docker, "POST", path + "/start", to_text({{"Tty", command.terminal}}))
      .join(command.terminal, path + "/resize");
  Json state;
  if (!wait_until(5s, [&] { return (state = docker->get(path + "/json")).at("Running") == false; }))
    fail(ECONNRESET, "the connection was lost, and the command may still be running");
  return state.at("ExitCode").is_number() ? state["ExitCode"].get<int>() : EIO;
}

/// Whatever can fail before the service is stopped should.
void check_before_stopping(ServiceAccess& access, const ImageSpec& disk,
                           const ShellCommand& command) {
  const failover::Placement placement = access.placement();
  if (!placement.primary) return;
  std::string mistake;
  try {
    const auto docker = access.engine_of(*placement.primary);
    docker->survey();
    const Launch launch = plan_launch(access.config(), access.service(), *placement.primary, disk,
                                      *docker, placement.image);
    mistake = rehearse(*docker, launch.container, command);
  } catch (const Error&) {
    // A service that is down may be so because of this host, and can be repaired on another.
    if (is_serving(access.status())) throw;
  }
  if (!mistake.empty()) fail(EINVAL, "{} was not stopped: {}", access.service().name, mistake);
}

/// Waits until the monitor has stopped the service, and has saved that the disk is this command's.
failover::Placement await_disk(const ServiceAccess& access, const std::string& token,
                               std::chrono::seconds limit) {
  failover::Placement placement;
  const bool granted = wait_until(limit, [&] {
    access.order({.command = Command::kKeepRepair, .token = token});
    placement = access.placement();
    return placement.repair && placement.repair->owner == token;
  });
  if (!granted)
    fail(ETIMEDOUT, "the disk is not free after {} s; see: specreds status", limit.count());
  return placement;
}

void await_restart(ServiceAccess& access, std::uint64_t serial, std::chrono::seconds limit) {
  Json status;
  auto has_failed = [&] {
    const Json exit = status.value("last_exit", Json());
    return !exit.is_null() && exit.at("serial") > serial;
  };
  (void)wait_until(limit, [&] {
    status = access.status();
    return status["state"] == "paused" || has_failed() || is_serving(status);
  });
  const std::string& name = access.service().name;
  if (has_failed()) {
    fmt::print(stderr, "{0} still does not start; see: specreds logs {0}\n", name);
  } else {
    fmt::print(stderr, "{} is {}{}\n", name, status["state"].get<std::string>(),
               status["state"] == "paused" ? "; to start it, run: specreds resume " + name : "");
  }
}

/// The monitor stops the service, names a host, and starts the service again afterwards. If this
/// process or its connection dies, the monitor ends the repair once the disk has gone quiet.
int repair(ServiceAccess& access, const ShellCommand& command, const OperatorArguments& arguments) {
  const std::string token = fmt::format("{:016x}", random_id());
  const std::chrono::seconds limit(arguments.wait_seconds);
  auto tell = [&](Command news) {
    try {
      access.order({.command = news, .token = token});
      return true;
    } catch (const Error&) {  // The leader may be changing, or the repair is over already.
      return false;
    }
  };
  const ImageSpec disk = access.disk();
  check_before_stopping(access, disk, command);
  access.order({.command = Command::kRepair, .leave_data = arguments.leave_data, .token = token});
  fmt::print(stderr, "Stopping {}. It starts again when the command ends.\n",
             access.service().name);

  std::jthread heartbeat([&](const std::stop_token& stop) {
    while (pause_unless_stopped(kRepairHeartbeat, stop)) tell(Command::kKeepRepair);
  });
  failover::Instance instance;
  std::unique_ptr<Docker> docker;
  std::optional<Relay> relay;
  std::string path;
  try {
    const failover::Placement placement = await_disk(access, token, limit);
    instance = placement.repair->instance;
    docker = access.engine_of(instance);
    const InstanceName name{access.service().name, instance.serial};
    const Launch launch =
        plan_launch(access.config(), access.service(), instance, disk, *docker, placement.image);
    docker->create_for_repair(name, launch.container, launch.volume_options, command);
    path = "/containers/" + name.str();
    relay.emplace(*docker, "POST", path + "/attach?stream=1&stdin=1&stdout=1&stderr=1");
    docker->call("POST", path + "/start", Docker::kMount);
  } catch (const Error&) {
    tell(Command::kCancelRepair);
    throw;
  }
  relay->join(command.terminal, path + "/resize");
  HttpResponse ended;
  try {
    ended = docker->call("POST", path + "/wait", Docker::kSlow, {404});
  } catch (const Error& error) {
    fail(ECONNRESET,
         "the connection was lost, and the repair may still be going on ({}); see: specreds status",
         error.what());
  }
  heartbeat = {};
  const auto current = access.placement().repair;
  if (!ended.ok() || !current || current->owner != token)
    fail(ECANCELED, "the repair was ended from outside; see: specreds history");
  tell(Command::kEndRepair);
  if (!arguments.no_wait) await_restart(access, instance.serial, limit);
  return parse_json(ended.body, "Docker's answer").at("StatusCode");
}

}  // namespace

int run_shell(const OperatorArguments& arguments) {
  (void)std::signal(SIGPIPE, SIG_IGN);
  ServiceAccess access(arguments.config, arguments.service, Secrets::kRead);
  const ShellCommand command{
      arguments.command.empty() ? std::vector<std::string>{"sh"} : arguments.command,
      arguments.user, isatty(STDIN_FILENO) == 1 && isatty(STDOUT_FILENO) == 1};
  return arguments.repair ? repair(access, command, arguments) : run_in_primary(access, command);
}

}  // namespace specreds::cli
