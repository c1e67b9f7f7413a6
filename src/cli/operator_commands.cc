#include "cli/operator_commands.h"

#include <unistd.h>

#include "base/error.h"
#include "base/output.h"
#include "config/config.h"
#include "monitor/commands.h"
#include "monitor/records.h"
#include "monitor/status.h"

namespace specreds::cli {
namespace {

constexpr auto kCephTimeout = 5s;

class Group {
 public:
  explicit Group(const OperatorArguments& arguments)
      : config_(load_config(arguments.config, Secrets::kSkip)),
        cluster_(config_.ceph.arguments, kCephTimeout) {
    for (const ServiceConfig& service : config_.services) {
      if (arguments.service.empty() || service.name == arguments.service)
        names_.push_back(service.name);
    }
    if (!arguments.service.empty() && names_.empty()) {
      fail(ENOENT, "{} has no service '{}'", arguments.config, arguments.service);
    }
  }

  Store& store() {
    if (!store_) store_.emplace(cluster_, config_.ceph.group);
    return *store_;
  }
  [[nodiscard]] const std::vector<std::string>& names() const { return names_; }

  /// Only what the present leader has said counts as current.
  Json status() {
    Json result{{"leader", nullptr}, {"services", Json::array()}, {"hosts", Json::array()}};
    std::optional<Leader> leader;
    Store::Entries stored;
    failover::Status otherwise{.state = "unmonitored", .problems = {"no monitor is leading"}};
    try {
      stored = store().read(Table::kStatus, names_.size() == 1 && config_.services.size() > 1
                                                ? records::status_key(names_[0])
                                                : "");
      leader = store().leader();
    } catch (const Error& error) {
      result["error"] = error.what();
      otherwise = {.state = "unknown", .problems = {error.what()}};
    }
    if (leader) {
      result["leader"] = leader->name;
      otherwise = {.state = "unknown", .problems = {"the leader has not reported on it"}};
    }
    auto entry = [&](const std::string& key) {
      const auto found = stored.find(key);
      return found == stored.end()
                 ? Json()
                 : parse_versioned(found->second, records::kVersion, "the status");
    };
    auto is_current = [&](const Json& json) {
      return leader && !json.is_null() && json.at("leader") == leader->address;
    };
    for (const std::string& name : names_) {
      const Json last = entry(records::status_key(name));
      Json service = is_current(last) ? last.at("value") : service_json(name, otherwise);
      if (!last.is_null()) service["primary"] = last.at("value").at("primary");
      result["services"].push_back(std::move(service));
    }
    if (const Json hosts = entry(records::kHostsKey); is_current(hosts))
      result["hosts"] = hosts.at("value");
    return result;
  }

 private:
  Config config_;
  Cluster cluster_;
  std::vector<std::string> names_;
  std::optional<Store> store_;
};

std::string cell(const Json& value) {
  if (value.is_string()) return value == "" ? "-" : value.get<std::string>();
  if (!value.is_array()) return value.is_null() ? "-" : to_text(value);
  std::string joined;
  for (const Json& item : value) joined += (joined.empty() ? "" : "; ") + item.get<std::string>();
  return joined;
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
  return fmt::format("{}\n{}Leader: {}\n", table(services),
                     hosts.size() > 1 ? table(hosts) + "\n" : "",
                     status["leader"].is_null() ? "none" : cell(status["leader"]));
}

}  // namespace

int show_status(const OperatorArguments& arguments) {
  Group group(arguments);
  for (Json shown;; std::this_thread::sleep_for(200ms)) {
    const Json status = group.status();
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
  Group group(arguments);
  std::vector<Json> events;
  for (const auto& entry : group.store().read(
           Table::kHistory, arguments.service.empty() ? "" : arguments.service + "/")) {
    events.push_back(parse_versioned(entry.second, records::kVersion, "the history"));
    events.back().erase("version");
  }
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

int instruct(const std::string& verb, const OperatorArguments& arguments) {
  Group group(arguments);
  if (group.names().size() != 1) fail(EINVAL, "say which service to {}", verb);
  const std::string& name = group.names().front();
  const CommandReply reply = send_command(group.store(), verb, name, arguments.host);
  if (!reply.refusal.empty()) fail(EBUSY, "cannot {} {}: {}", verb, name, reply.refusal);
  if (arguments.no_wait) return 0;

  Json service;
  const bool done = wait_until(std::chrono::seconds(arguments.wait_seconds), [&] {
    service = group.status()["services"][0];
    if (verb == "pause") return service["state"] == "paused";
    if (verb == "resume") return service["state"] != "paused";
    if (service["state"] == "paused")
      fail(ECANCELED, "{} was paused before the {} was done", name, verb);
    return service["state"] == "healthy" && service["serial"] > reply.serial;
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
