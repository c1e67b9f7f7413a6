#include "cli/operator_commands.h"

#include <unistd.h>

#include "base/error.h"
#include "base/output.h"
#include "base/text.h"
#include "cli/service_access.h"
#include "cli/site_commands.h"
#include "monitor/commands.h"
#include "monitor/records.h"

namespace specreds::cli {
namespace {

constexpr auto kHistoryGrace = 2s;

std::string cell(const Json& value) {
  if (value.is_string()) return value == "" ? "-" : value.get<std::string>();
  if (!value.is_array()) return value.is_null() ? "-" : to_text(value);
  std::string joined;
  for (const Json& item : value) joined += (joined.empty() ? "" : "; ") + item.get<std::string>();
  return joined;
}

std::string rough_time(std::uint64_t seconds) {
  if (seconds < 120) return fmt::format("{} s", seconds);
  if (seconds < 7200) return fmt::format("{} min", seconds / 60);
  return fmt::format("{:.1f} h", static_cast<double>(seconds) / 3600);
}

std::string replica_cell(const Replication& replica) {
  if (replica.state == "copying") {
    const auto left = replica.copy_seconds_left;
    return fmt::format("copying, {}%{}", replica.copied_percent,
                       left ? fmt::format(", about {} left", rough_time(*left)) : "");
  }
  if (replica.state.empty()) return "-";
  return fmt::format("{}, {:.2f} s behind", replica.state,
                     static_cast<double>(replica.lag_ms) / 1000);
}

std::string sites_text(const Json& status) {
  std::vector<std::vector<std::string>> rows{{"SERVICE", "COMMIT", "SITE", "REPLICA"}};
  for (const Json& one : status["services"]) {
    rows.push_back({cell(one["name"]), cell(one["commit"]), cell(one["site"]),
                    replica_cell(Replication::within(one))});
  }
  std::string text = table(rows) + "\n";
  for (const Json& site : status["sites"]) {
    text += fmt::format("Leader at the {} site: {}\n", cell(site["name"]),
                        !site["error"].is_null()   ? "unknown; " + cell(site["error"])
                        : site["leader"].is_null() ? "none"
                                                   : cell(site["leader"]));
  }
  return text;
}

/// Of the sites that answer, if any does.
std::vector<Json> read_history(const Deployment& deployment, const std::string& prefix) {
  std::vector<std::shared_future<Store::Entries>> answers;
  for (std::size_t i = 0; i < deployment.site_count(); ++i) {
    answers.push_back(
        Deployment::in_background([site = deployment.open(static_cast<Site>(i)), prefix] {
          return site->store().read(Table::kHistory, prefix);
        }));
  }
  while (!wait_until(1s, [&] { return is_ready(answers.front()) || is_ready(answers.back()); })) {
  }
  std::vector<Json> events;
  std::size_t missing = 0;
  for (std::size_t i = 0; i < answers.size(); ++i) {
    try {
      if (answers[i].wait_for(kHistoryGrace) != std::future_status::ready) {
        fail(ETIMEDOUT, "it does not answer");
      }
      for (const auto& entry : answers[i].get()) {
        events.push_back(parse_versioned(entry.second, records::kVersion, "the history"));
        events.back().erase("version");
      }
    } catch (const Error& error) {
      if (++missing == answers.size()) throw;
      log::warning("history", "the {} site is left out: {}", name_of(static_cast<Site>(i)),
                   error.what());
    }
  }
  return events;
}

std::string space_text(const Json& status) {
  auto share = [](std::uint64_t part, std::uint64_t whole) {
    return whole == 0 ? 100 : part * 100 / whole;
  };
  std::vector<std::vector<std::string>> rows{{"DISK OF", "SIZE", "FREE", "FREE INODES"}};
  for (const Json& one : status["services"]) {
    const auto space = Space::within(one);
    if (!space) continue;
    rows.push_back({cell(one["name"]), size_text(space->total_bytes),
                    fmt::format("{} ({}%)", size_text(space->free_bytes),
                                share(space->free_bytes, space->total_bytes)),
                    fmt::format("{} ({}%)", space->free_inodes,
                                share(space->free_inodes, space->total_inodes))});
  }
  return rows.size() > 1 ? table(rows) + "\n" : "";
}

std::string status_text(const Json& status) {
  std::vector<std::vector<std::string>> services{
      {"SERVICE", "STATE", "PRIMARY", "BACKUP", "PROBLEMS"}};
  for (const Json& one : status["services"]) {
    services.push_back({cell(one["name"]),
                        cell(one["state"]) + (one["folding"] == true ? ", folding" : ""),
                        cell(one["primary"]), cell(one["backup"]), cell(one["problems"])});
  }
  std::vector<std::vector<std::string>> hosts{
      {"HOST", "STATE", "ADDRESS", "INSTANCES", "PROBLEMS"}};
  for (const Json& one : status["hosts"]) {
    hosts.push_back({cell(one["name"]), one["up"] == true ? "up" : "down", cell(one["address"]),
                     cell(one["instances"]), cell(one["problems"])});
  }
  const std::string leader = status["leader"].is_null() ? "none" : cell(status["leader"]);
  return fmt::format("{}\n{}{}{}", table(services), hosts.size() > 1 ? table(hosts) + "\n" : "",
                     space_text(status),
                     status.contains("sites") ? sites_text(status) : "Leader: " + leader + "\n");
}

}  // namespace

int show_status(const OperatorArguments& arguments) {
  Deployment deployment(arguments.config, arguments.service);
  for (Json shown;; std::this_thread::sleep_for(200ms)) {
    const Json status = deployment.status();
    if (std::exchange(shown, status) == status) continue;
    const bool redraw = arguments.watch && !arguments.json && isatty(STDOUT_FILENO) == 1;
    fmt::print("{}{}", redraw ? "\x1b[H\x1b[2J" : "",
               arguments.json ? to_text(status) + "\n" : status_text(status));
    check_system(std::fflush(stdout), "cannot write the status");
    if (arguments.watch) continue;
    if (status.contains("error")) fail(EIO, "{}", cell(status["error"]));
    return 0;
  }
}

int show_history(const OperatorArguments& arguments) {
  std::vector<Json> events = read_history(Deployment(arguments.config, arguments.service),
                                          arguments.service.empty() ? "" : arguments.service + "/");
  std::sort(events.begin(), events.end(), [](const Json& a, const Json& b) {
    return std::pair(a.at("time_unix_ms"), a.at("serial")) <
           std::pair(b.at("time_unix_ms"), b.at("serial"));
  });
  if (arguments.json) {
    fmt::print("{}\n", to_text({{"events", events}}));
    return 0;
  }
  std::vector<std::vector<std::string>> rows{{"TIME", "SERVICE", "EVENT", "FROM", "TO", "DETECT",
                                              "SUPER", "START", "RECOVER", "SWITCH", "CAUSE"}};
  for (const Json& event : events) {
    auto& row = rows.emplace_back();
    for (const char* key : {"time", "service", "kind", "from", "to"})
      row.push_back(cell(event.at(key)));
    if (event.at("final") == true) row[2] += " (final)";
    for (const char* key : {"detection_ms", "super_ms", "start_ms", "recovery_ms", "switch_ms"}) {
      row.push_back(
          event.at(key).is_null() ? "-" : fmt::format("{:.2f}s", event[key].get<double>() / 1000));
    }
    row.push_back(cell(event.at("cause")));
  }
  fmt::print("{}", table(rows));
  return 0;
}

int instruct(failover::Command command, const OperatorArguments& arguments) {
  const std::string verb = name_of(command);
  Deployment deployment(arguments.config, arguments.service);
  if (deployment.names().size() != 1) fail(EINVAL, "say which service to {}", verb);
  const std::string& name = deployment.names().front();
  CommandReply reply;
  const SiteChange change = verb == "switchover" ? SiteChange::kPlanned
                            : arguments.force    ? SiteChange::kForced
                                                 : SiteChange::kDisaster;
  const Site site =
      arguments.to_site ? begin_site_change(deployment, change) : deployment.active_site();
  if (arguments.to_site) {
    fmt::print("the {} site is being promoted\n", name_of(site));
    check_system(std::fflush(stdout), "cannot write");
  } else {
    reply = send_command(deployment.open(site)->store(), name,
                         {arguments.cut ? failover::Command::kAbortCut : command, arguments.host,
                          arguments.leave_data, "", arguments.force, arguments.in_place});
  }
  if (!reply.refusal.empty()) fail(EBUSY, "cannot {} {}: {}", verb, name, reply.refusal);
  if (command == failover::Command::kAbort) {
    fmt::print("The monitor has given up on {}.\nSee what follows with: specreds status {}\n",
               arguments.cut ? "cutting clients off the old primary" : reply.aborted, name);
  }
  if (arguments.no_wait || command == failover::Command::kAbort) return 0;

  Json service;
  const bool done = wait_until(std::chrono::seconds(arguments.wait_seconds), [&] {
    service = deployment.service_at(site);
    if (verb == "pause") return service["state"] == "paused";
    if (verb == "resume") return service["state"] != "paused";
    if (service["state"] == "paused")
      fail(ECANCELED, "{} was paused before the {} was done", name, verb);
    if (service["serial"] == reply.serial && !arguments.leave_data && !arguments.to_site &&
        !service.value("data_outside", Json::array()).empty()) {
      fail(EBUSY, "cannot {} {}: {}", verb, name, cell(service["problems"]));
    }
    return is_serving(service) && service["serial"] > reply.serial;
  });
  if (!done) {
    fail(ETIMEDOUT, "{} is {} after {} s; the monitor carries on. {}", name, cell(service["state"]),
         arguments.wait_seconds, cell(service["problems"]));
  }
  fmt::print("{} is {}, with its primary on {}\n", name, cell(service["state"]),
             cell(service["primary"]));
  if (!arguments.host.empty() && service["primary"] != arguments.host) {
    fail(EIO, "it did not start on {}; see: specreds history {}", arguments.host, name);
  }
  return 0;
}

}  // namespace specreds::cli
