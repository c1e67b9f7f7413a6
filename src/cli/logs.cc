#include <array>
#include <span>

#include "cli/relay.h"
#include "cli/service_access.h"
#include "cli/service_commands.h"
#include "monitor/records.h"

namespace specreds::cli {
namespace {

constexpr std::size_t kMaxLogLineBytes = 1U << 20;

void print_line(std::string_view line) {
  fmt::print("{}\n", line);
  check_system(std::fflush(stdout), "cannot write");
}

/// Returns its serial, or 0 if there is none after `shown`.
std::uint64_t print_last_exit(const ServiceAccess& access, std::uint64_t shown,
                              std::optional<unsigned> tail) {
  const std::string& name = access.service().name;
  const Store::Entries stored = access.store().read(Table::kOutput, name);
  if (!stored.contains(name)) return 0;
  const Json exit = parse_versioned(stored.at(name), records::kVersion, "its output").at("exit");
  const std::uint64_t serial = exit.at("serial");
  if (serial <= shown) return 0;
  fmt::print(stderr, "Instance {} on {} ended with exit code {}{}. Its last lines:\n", serial,
             exit.at("host").get<std::string>(), exit.at("exit_code").get<int>(),
             exit.at("out_of_memory") == true ? ", after it ran out of memory" : "");
  const std::vector<std::string> lines = exit.at("last_lines");
  const std::size_t count = std::min<std::size_t>(lines.size(), tail.value_or(lines.size()));
  for (const std::string& line : std::span(lines).last(count))
    print_line(access.service().mask.apply(line, kMaxLogLineBytes));
  return serial;
}

/// With `since`, only what it has written after that Unix time.
void print_output(const ServiceAccess& access, const failover::Instance& instance,
                  const OperatorArguments& arguments, std::time_t since) {
  const auto docker = access.engine_of(instance);
  std::array<std::string, 2> unfinished;
  auto finish = [&](std::string& line) {
    if (line.ends_with('\r')) line.pop_back();
    print_line(access.service().mask.apply(std::exchange(line, {}), kMaxLogLineBytes));
  };
  Relay(*docker, "GET",
        fmt::format("/containers/{}/logs?stdout=1&stderr=1&follow={:d}&since={}&tail={}",
                    InstanceName{access.service().name, instance.serial}.str(), arguments.follow,
                    since, arguments.tail ? std::to_string(*arguments.tail) : "all"))
      .read([&](int descriptor, std::string_view bytes) {
        std::string& line = unfinished.at(descriptor - 1);
        for (const char c : bytes) {
          if (c != '\n') line += c;
          if (c == '\n' || line.size() == kMaxLogLineBytes) finish(line);
        }
      });
  for (std::string& line : unfinished) {
    if (!line.empty()) finish(line);
  }
}

}  // namespace

int show_logs(const OperatorArguments& arguments) {
  ServiceAccess access(arguments.config, arguments.service, Secrets::kRead);
  std::uint64_t shown = 0;
  std::time_t shown_until = 0;
  std::string last_problem;
  for (bool first = true;; first = false) {
    const Json status = access.status();
    // While starts fail, the instance of the moment has seldom said why yet.
    const bool in_trouble = !is_serving(status) && !status.value("last_exit", Json()).is_null();
    if (in_trouble) shown = std::max(shown, print_last_exit(access, shown, arguments.tail));
    const auto primary = access.placement().primary;
    try {
      if (!primary) fail(ENOENT, "{} has no primary", access.service().name);
      const bool again = primary->serial == shown && shown_until != 0 && is_serving(status);
      if (primary->serial > shown || again) {
        if (shown != 0 && !again)
          fmt::print(stderr, "Instance {} on {}:\n", primary->serial, primary->host);
        print_output(access, *primary, arguments, again ? shown_until : 0);
        shown = primary->serial;
        shown_until = std::time(nullptr);
      }
    } catch (const Error& error) {
      if (first && shown == 0) shown = print_last_exit(access, 0, arguments.tail);
      if (shown == 0 && !arguments.follow) throw;
      if (error.code() != ENOENT && std::exchange(last_problem, error.what()) != error.what())
        fmt::print(stderr, "specreds: {}\n", error.what());
    }
    if (!arguments.follow) return 0;
    std::this_thread::sleep_for(1s);
  }
}

}  // namespace specreds::cli
