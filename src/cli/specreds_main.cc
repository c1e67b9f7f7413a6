// `specreds`: parses the command line, and calls one command.
#include <algorithm>

#include "adopt/adopt.h"
#include "base/error.h"
#include "base/output.h"
#include "base/text.h"
#include "bench/bench.h"
#include "ceph/fence_ledger.h"
#include "cli/ceph_options.h"
#include "cli/doctor.h"
#include "cli/host_commands.h"
#include "cli/prompts.h"
#include "cli/service_commands.h"
#include "config/config.h"
#include "device/server.h"
#include "monitor/commands.h"
#include "monitor/monitor.h"
#include "setup/haproxy_file.h"
#include "setup/init.h"

namespace specreds::cli {
namespace {

std::string default_config() {
  const char* path = std::getenv("SPECREDS_CONFIG");  // NOLINT(concurrency-mt-unsafe)
  return path != nullptr && *path != 0 ? path : "/etc/specreds/specreds.toml";
}

class Program {
 public:
  Program() {
    app_.set_version_flag("--version", "specreds " SPECREDS_VERSION);
    app_.require_subcommand(1);
    add_init();
    add_adopt();
    add_daemons();
    add_operator_commands();
    add_service_commands();
    add_snapshot_and_drill();
    add_tools();
    add_bench();
  }

  int run(std::vector<std::string> words) {
    if (words.empty() || words[0] == "help") {
      words.erase(words.begin(), words.begin() + (words.empty() ? 0 : 1));
      words.emplace_back("--help");
    }
    for (const CLI::App* command : with_ceph_options_) {
      if (command->get_name() == words[0]) ceph_ = take_ceph_options(*command, words);
    }
    if (!words[0].starts_with('-') && !bodies_.contains(words[0])) {
      fail(EINVAL, "there is no command '{}'; see: specreds --help", one_line(words[0]));
    }
    if (const auto dashes = std::find(words.begin(), words.end(), "--");
        words[0] == "shell" && dashes != words.end()) {
      operator_.command.assign(dashes + 1, words.end());
      words.erase(dashes, words.end());
    }
    std::reverse(words.begin(), words.end());
    try {
      app_.parse(words);
    } catch (const CLI::ParseError& error) {
      if (error.get_exit_code() == 0) return app_.exit(error);
      fail(EINVAL, "{}; see --help", error.what());
    }
    return bodies_.at(app_.get_subcommands().front()->get_name())();
  }

 private:
  CLI::App* add(const std::string& name, const std::string& summary, std::function<int()> body) {
    bodies_[name] = std::move(body);
    return app_.add_subcommand(name, summary);
  }

  CLI::App* with_config(CLI::App* command) {
    command->add_option("-c,--config", operator_.config, "The configuration file")
        ->capture_default_str();
    return command;
  }

  CLI::App* add_for_service(const std::string& name, const std::string& summary,
                            std::function<int(const OperatorArguments&)> body) {
    auto* command =
        with_config(add(name, summary, [this, body = std::move(body)] { return body(operator_); }));
    command->add_option("service", operator_.service, "May be left out if there is only one");
    return command;
  }

  void add_waiting(CLI::App* command) {
    command->add_option("--timeout", operator_.wait_seconds, "Seconds to wait for the result")
        ->capture_default_str();
    command->add_flag("--no-wait", operator_.no_wait, "Do not wait for the result");
  }

  void add_leave_data(CLI::App* command) {
    command->add_flag("--leave-data", operator_.leave_data,
                      "Go on though it has data outside its disk, which stays on its host");
  }

  CLI::App* with_ceph(CLI::App* command) {
    with_ceph_options_.push_back(command);
    return command->footer(kCephOptionsHelp);
  }

  void add_init() {
    auto* init =
        with_config(add("init", "Write a first configuration, and what the hosts need", [this] {
          init_.config = operator_.config;
          run_init(init_);
          return 0;
        }));
    auto* renew = init->add_flag("--renew", init_.renew,
                                 "Write new certificates for the configuration that is there");
    for (auto* option :
         {init->add_option("--host", init_.hosts,
                           "NAME=ADDRESS of a Docker host; repeat it for each"),
          init->add_option("--haproxy", init_.haproxies,
                           "The IP address of HAProxy's machine; may be repeated"),
          init->add_option("--pool", init_.pool, "Where the monitors keep their state")
              ->capture_default_str(),
          init->add_option("--user", init_.user, "The Ceph user")->capture_default_str()}) {
      option->allow_extra_args(false)->excludes(renew);
    }
    init->add_option("--days", init_.days, "How long the certificates last")
        ->check(CLI::Range(1, 36500))
        ->capture_default_str();
    init->add_flag("--json", init_.json, "Print JSON");
    init->footer(
        "Example: specreds init --host one=192.0.2.11 --host two=192.0.2.12 --haproxy 192.0.2.2");

    auto* haproxy = with_config(add("haproxy", "Print HAProxy's file for the services", [this] {
      fmt::print("{}", haproxy_file(load_config(operator_.config, Secrets::kSkip), socket_));
      return 0;
    }));
    haproxy->add_option("--socket", socket_,
                        "The runtime socket of that HAProxy, if there are several");
    haproxy->footer("Example: specreds haproxy >/etc/haproxy/haproxy.cfg");
  }

  void add_adopt() {
    auto* command = with_config(
        add("adopt", "Move a container's data to a disk, and print its service", [this] {
          adopt_.config = operator_.config;
          adopt_.size_bytes = wanted_size(operator_.size);
          adopt::run(adopt_);
          return 0;
        }));
    command->add_option("container", adopt_.container, "Its name or id")->required();
    command->add_option("--host", adopt_.host, "The configured host that it is on")->required();
    command->add_option("--disk", adopt_.disk, "POOL/IMAGE, which is made if it is missing")
        ->required();
    command->add_option("-s,--size", operator_.size,
                        "Of the disk, such as 100G; by default, over twice its data");
    command->add_option("--name", adopt_.name, "The service's; the image's name by default");
    command
        ->add_option("--port", adopt_.port,
                     "The container's port for clients, if that cannot be told")
        ->check(CLI::Range(1, 65535));
    auto* dry_run =
        command->add_flag("--dry-run", adopt_.dry_run, "Print the block, and change nothing");
    auto* json = command->add_flag("--json", adopt_.json, "Print JSON, with the block in it");
    command->add_flag("--undo", adopt_.undo, "Start the container again, and give the disk up")
        ->excludes(dry_run)
        ->excludes(json);
    command->footer(
        "It stops the container, and never deletes it or its volumes.\n"
        "Example: specreds adopt shop-db-1 --host one --disk rbd/db >>/etc/specreds/specreds.toml");
  }

  void add_snapshot_and_drill() {
    auto* snapshot =
        with_config(add("snapshot", "Take, list, remove or restore snapshots of a service's disk",
                        [this] { return run_snapshot(operator_); }));
    snapshot->add_option("action", operator_.action, "What to do")
        ->check(CLI::IsMember({"create", "list", "remove", "restore"}))
        ->required();
    snapshot->add_option("service", operator_.service,
                         "May be left out if there is only one, and no name follows");
    snapshot
        ->add_option("name", operator_.snapshot,
                     "The snapshot's; for create, manual- and the time by default")
        ->check([](const std::string& name) { return name.empty() ? "it is empty" : ""; });
    snapshot->add_flag("-y,--yes", operator_.yes, "Restore without asking");
    snapshot->add_flag("--json", operator_.json, "Print JSON");
    add_leave_data(snapshot);
    add_waiting(snapshot);
    snapshot->get_option("--no-wait")->description("After a restore, do not wait for the start");
    snapshot->footer(
        "A restore stops the service, and first keeps its present state as another snapshot.\n"
        "Example: specreds snapshot create db before-upgrade");

    auto* rehearsal = add_for_service(
        "drill", "Rehearse a failover on a copy, and say what outage to expect", drill);
    rehearsal->add_option("--snapshot", operator_.snapshot,
                          "Start from this snapshot, in place of a new one");
    rehearsal->add_option("--on", operator_.host,
                          "The host; the least loaded other one by default");
    rehearsal
        ->add_option("--timeout", operator_.wait_seconds,
                     "Seconds to wait for a service that is starting")
        ->capture_default_str();
    rehearsal->add_flag("--new-image", operator_.new_image,
                        "Run the configured image, and not the one that the primary runs");
    rehearsal->add_flag("--json", operator_.json, "Print JSON");
    rehearsal->footer(
        "It exits with 1 if a failover would not work.\nExample: specreds drill db --on two");
  }

  void add_daemons() {
    auto* monitor =
        with_config(add("monitor", "Watch the services, and fail them over", [this]() -> int {
          if (!is_plain_name(monitor_.name))
            fail(EINVAL, "--name must be letters, digits, '_', '.' and '-'");
          monitor_.config = operator_.config;
          run_monitor(monitor_);
        }));
    monitor->add_option("--name", monitor_.name,
                        "This monitor's name in the status; the host's by default");
    monitor->add_option_function<std::string>(
        "--listen", [this](const auto& text) { monitor_.listen = text; },
        "IP:PORT for the status page and /metrics, in place of monitor.listen");

    monitor->add_option_function<std::string>(
        "--site", [this](const auto& text) { monitor_.site = parse_site(text); },
        "Where this monitor is: first (the default) or second");

    auto* driver = with_ceph(add("volume-driver", "Serve Docker volumes on this host", [this] {
      if (driver_.hook.empty()) run_volume_driver(ceph_, driver_);
      return run_host_hook(driver_);
    }));
    driver->add_option("--docker-socket", driver_.docker_socket, "This host's engine")
        ->capture_default_str();
    driver->add_option("--other-site", driver_.other_site, "The ceph.conf of the other site");
    driver->add_flag("--json-logs", driver_.json_logs, "Log JSON lines");
    driver->add_option("--hook", driver_.hook)
        ->check(CLI::IsMember({"boot", "shutdown"}))
        ->group("");
  }

  void add_operator_commands() {
    auto* status = with_config(
        add("status", "Show where things stand", [this] { return show_status(operator_); }));
    status->add_flag("--watch", operator_.watch, "Print it again whenever it changes");
    auto* history = with_config(add("history", "Show past failovers, with their causes and timings",
                                    [this] { return show_history(operator_); }));
    for (auto* command : {status, history}) {
      command->add_option("service", operator_.service, "Only this service");
      command->add_flag("--json", operator_.json, "Print JSON");
    }
    using failover::Command;
    for (const auto& [kind, summary] :
         {std::pair{Command::kSwitchover, "Stop a primary cleanly, and start it on another host"},
          {Command::kFailover, "Depose a primary now, and recover on another host"},
          {Command::kPause, "Leave a service alone, whatever happens to it"},
          {Command::kResume, "End a pause"},
          {Command::kAbort, "Give up on an instance that is not ready, a move, or a repair"}}) {
      const std::string verb = name_of(kind);
      auto* command = add_for_service(verb, summary, [order = kind](const auto& arguments) {
        return instruct(order, arguments);
      });
      if (kind == Command::kAbort) {
        command->add_flag("--cut", operator_.cut,
                          "Route clients though some may still read from the old primary");
        continue;
      }
      if (verb.ends_with("over")) {
        add_leave_data(command);
        auto* host =
            command->add_option("--to", operator_.host, "The host; the least loaded by default");
        auto* site =
            command
                ->add_flag("--to-site", operator_.to_site, "Promote the site that is its standby")
                ->excludes(host);
        auto* force = command->add_flag(
            "--force", operator_.force,
            kind == Command::kFailover
                ? "Go on though the probe is in doubt. With --to-site, take a site that was "
                  "deposed or is being copied to, as it last was; the other must be gone for good"
                : "Go on though the probe is in doubt, or change the image of a service that is "
                  "down");
        if (kind == Command::kSwitchover) {
          force->excludes(site);
          command->add_flag("--in-place", operator_.in_place, "Start it again on the same host")
              ->excludes(host)
              ->excludes(site);
        }
      }
      add_waiting(command);
    }
  }

  void add_service_commands() {
    auto* logs = add_for_service(
        "logs", "Show the primary's output, or that of the last instance that ended", show_logs);
    logs->add_flag("-f,--follow", operator_.follow, "Go on, from each primary to the next");
    logs->add_option("--tail", operator_.tail, "Only this many of each instance's last lines");

    auto* shell = add_for_service(
        "shell", "Run a shell, or what follows --, in a service's container", run_shell);
    shell->add_flag("--repair", operator_.repair,
                    "Stop the application, and use a container with only its disk; the service "
                    "starts again afterwards");
    shell->add_option("-u,--user", operator_.user, "In place of the container's user");
    add_leave_data(shell);
    add_waiting(shell);
    shell->footer(
        "A repair begins in the directory where the disk is mounted.\n"
        "Example: specreds shell db --repair -- sed -i /misspelt/d postgresql.auto.conf");

    auto* growing = add_for_service("grow", "Grow a service's image and its file system", grow);
    growing->add_option("-s,--size", operator_.size,
                        "The new total, such as 200G; without it, the file system fills the image");
    growing->add_flag("-y,--yes", operator_.yes, "Do not ask before a growth that takes a restart");
    add_waiting(growing);
    growing->footer(
        "On a host that cannot grow a mounted ext4, this restarts the service and grows the file\n"
        "system with no journal, so take a snapshot first. It says so before it changes anything,\n"
        "and at a terminal it asks.\n"
        "Example: specreds grow db --size 200G");

    auto* accept = add_for_service(
        "accept-disk", "Stop serving the old image, and serve the one that now has the disk's name",
        accept_disk);
    add_leave_data(accept);
    add_waiting(accept);
  }

  void add_tools() {
    auto* check = with_config(add("check-config", "Check a configuration file", [this] {
      const std::string& path = file_.empty() ? operator_.config : file_;
      const Config config = load_config(path);
      require_matching_key(config.tls);
      fmt::print("The configuration is valid: {} hosts, {} services.\n", config.hosts.size(),
                 config.services.size());
      for (const ServiceConfig& service : config.services) {
        fmt::print(
            "  {}: {} on {}, port {}, probed every {} ms with a timeout of {} ms{}\n", service.name,
            service.container.image, service.disk.str(), service.container.host_port,
            service.policy.probe_interval.count(), service.probe.timeout.count(),
            service.commit == CommitMode::kLocal ? ""
                                                 : fmt::format(", {}", name_of(service.commit)));
      }
      return 0;
    }));
    check->add_option("file", file_, "The file, in place of --config");
    with_config(add("doctor", "Check Ceph, the hosts and the routes, and say how to fix them",
                    [this] { return doctor(operator_.config); }));

    auto* tidying =
        with_ceph(add("tidy", "Finish an image's fold, or remove orphaned overlays and old fences",
                      [this] { return tidy(ceph_, tidy_); }));
    auto* image = tidying->add_option("image", tidy_.image,
                                      "Fold, apply or delete what this image has left over");
    auto* pool =
        tidying->add_option("-p,--pool", tidy_.pools, "Look for orphans here; may be repeated")
            ->allow_extra_args(false);
    tidying->add_option("--namespace", tidy_.rados_namespace, "Look for them in this namespace")
        ->excludes(image);
    tidying
        ->add_option("--grace", tidy_.grace_seconds, "Seconds that a fence outlasts its connection")
        ->capture_default_str();
    tidying
        ->add_option("--machine-is-gone", tidy_.gone_machine,
                     "Remove the fences of the destroyed machine with this IP address")
        ->excludes(image)
        ->excludes(pool);
    pool->excludes(image);
  }

  void add_bench() {
    auto* bench = with_ceph(add("bench", "Compare the child with plain RBD, on scratch images",
                                [this] { return bench::run_command(ceph_, bench_); }));
    bench->add_option("mode", bench_.mode, "Measure the disk, replay a trace, or show a report")
        ->check(CLI::IsMember({"disk", "replay", "show"}))
        ->capture_default_str();
    bench->add_option("file", bench_.file, "A blktrace file or fio log; or a report");
    bench->add_option("--only", bench_.only, "For disk: these measures, with commas between")
        ->delimiter(',')
        ->allow_extra_args(false)
        ->check(CLI::IsMember(bench::disk_measures()));
    bench->add_option("--occupancy", bench_.occupancy,
                      "For replay: a file with a 1 for each 64 KiB that held data, and a 0 if not");
    bench->add_option("--depth", bench_.depth, "For replay: requests in flight")
        ->check(CLI::Range(1, 1024))
        ->capture_default_str();
    bench->add_option("-p,--pool", bench_.pool, "Where to make the images");
    bench->add_option("--rounds", bench_.rounds, "How often to repeat each measurement")
        ->check(CLI::Range(1, 1000))
        ->capture_default_str();
    bench->add_flag("--json", bench_.json, "Print JSON");
    bench->add_option("--output", bench_.output, "A directory for the JSON and for SVG plots");
  }

  CLI::App app_{"SpecREDS: speculative failover for containers on Ceph RBD.", "specreds"};
  std::map<std::string, std::function<int()>> bodies_;
  std::vector<CLI::App*> with_ceph_options_;
  CephArguments ceph_;
  std::string file_;
  std::string socket_;
  InitOptions init_;
  adopt::Options adopt_;
  OperatorArguments operator_{.config = default_config()};
  MonitorOptions monitor_{.name = machine_name()};
  DriverArguments driver_;
  TidyArguments tidy_{.grace_seconds = kUnfenceGrace.count()};
  bench::Options bench_;
};

}  // namespace
}  // namespace specreds::cli

int main(int argc, char** argv) {
  namespace cli = specreds::cli;
  namespace server = specreds::device_server;
  const int status = specreds::run_main("specreds", [&] {
    const std::vector<std::string> words(argv + 1, argv + argc);
    if (words.size() == 2 && words[0] == server::kCommand) return server::run(words[1]);
    return cli::Program().run(words);
  });
  std::_Exit(status);  // A call that timed out may still have threads in Ceph.
}
