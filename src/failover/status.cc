// What the state machine says of itself. docs/troubleshooting.md has an entry for each problem.
#include <algorithm>
#include <array>

#include <fmt/format.h>

#include "base/text.h"
#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr std::chrono::seconds kLongWait{10};
constexpr Duration kDiskIdleAfter{5000};
constexpr std::size_t kLinesInAProblem = 3;
constexpr std::size_t kPathsInAProblem = 3;
constexpr std::uint64_t kFullBelowBytes = 1U << 20;
constexpr std::uint64_t kLowBelowPercent = 10;

/// In coarse steps, because each new wording is stored and logged. Empty if it is not long yet.
std::string long_wait(Time::duration length) {
  if (length < kLongWait) return "";
  if (length < std::chrono::minutes(2)) return fmt::format("{} s", length / kLongWait * 10);
  return fmt::format("{} min", length / std::chrono::minutes(1));
}

std::string some_of(const std::vector<std::string>& paths) {
  const auto shown = static_cast<std::ptrdiff_t>(std::min(paths.size(), kPathsInAProblem));
  return fmt::format("{}{}", fmt::join(paths.begin(), paths.begin() + shown, ", "),
                     paths.size() > kPathsInAProblem ? " and more" : "");
}

/// A server often logs its shutdown after the error that caused it. The first are the C library's.
bool names_a_cause(const std::string& line) {
  constexpr std::array kCauses{"No space left on device", "Disk quota exceeded",
                               "Read-only file system",   "Input/output error",
                               "Permission denied",       "Cannot allocate memory",
                               "Too many open files",     "PANIC:"};
  return std::any_of(kCauses.begin(), kCauses.end(),
                     [&](const char* cause) { return line.find(cause) != std::string::npos; });
}

/// The last few. The last one that names a cause is always among them.
std::vector<std::string> telling_lines(const std::vector<std::string>& lines) {
  const auto count = static_cast<std::ptrdiff_t>(std::min(lines.size(), kLinesInAProblem));
  std::vector<std::string> shown(lines.end() - count, lines.end());
  const auto cause = std::find_if(lines.rbegin(), lines.rend(), names_a_cause);
  if (cause != lines.rend() && cause - lines.rbegin() >= count) shown.front() = *cause + " | ...";
  return shown;
}

bool is_full(const Space& space) {
  return space.free_bytes < kFullBelowBytes || (space.total_inodes > 0 && space.free_inodes == 0);
}

std::string space_problem(const Space& space, const std::string& service) {
  const std::string fix = fmt::format("run: specreds grow {} --size SIZE", service);
  if (space.read_only) {
    return fmt::format(
        "the kernel has made the file system read-only; see dmesg, and run: specreds switchover {}",
        service);
  }
  if (space.free_bytes < kFullBelowBytes) return "the file system is full; " + fix;
  if (is_full(space)) return "the file system is full: it has no free inode; " + fix;
  if (space.free_bytes * 100 < space.total_bytes * kLowBelowPercent) {
    return fmt::format("the file system is nearly full: under {}% of its {} is free; {}",
                       kLowBelowPercent, size_text(space.total_bytes), fix);
  }
  if (space.free_inodes * 100 < space.total_inodes * kLowBelowPercent) {
    return fmt::format("the file system is nearly full: under {}% of its inodes are free; {}",
                       kLowBelowPercent, fix);
  }
  return "";
}

std::string probe_problem(const Suspicion& suspicion, const std::string& words) {
  if (suspicion.finding() == Finding::kAlive) return "it answers the probe with an error: " + words;
  if (suspicion.finding() == Finding::kBlind) {
    return "the probe cannot run, so no backup would be found ready: " + words;
  }
  if (suspicion.answers_only_probes())
    return "it answers the probe, but the route cannot connect to it";
  if (!suspicion.is_vouched_for()) return "";
  if (suspicion.clients() == Clients::kUnasked) {
    return "it is left alone while the route cannot be asked about its clients, though it misses "
           "the probe: " +
           words;
  }
  return fmt::format(
      "clients {}, so it is left alone, though it misses the probe: {}",
      suspicion.clients() == Clients::kIgnored ? "reach it but are kept waiting" : "still reach it",
      words);
}

}  // namespace

std::string Failover::how_it_ended(const Health& health) {
  if (!health.ending) return "";
  const auto lines = telling_lines(health.ending->last_lines);
  return fmt::format(" with exit code {}{}{}{}", health.ending->exit_code,
                     health.ending->out_of_memory ? ", after it ran out of memory" : "",
                     lines.empty() ? "" : ": ", fmt::join(lines, " | "));
}

std::string Failover::data_outside_problem() const {
  return fmt::format(
      "it keeps data outside its disk, in {}, so it is neither moved nor restarted; correct "
      "container.mount, or list the path in container.scratch; to go on without it: specreds "
      "failover {} --leave-data",
      some_of(placement_.data_outside), policy_.name);
}

bool Failover::is_degraded() const {
  return !ceph_problem_.empty() || (space_ && (space_->read_only || is_full(*space_))) ||
         (primary_.replication && primary_.replication->state == "waiting") ||
         suspicion_.finding() == Finding::kAlive || suspicion_.leaves_doubt() ||
         suspicion_.answers_only_probes();
}

std::string Failover::state() const {
  const auto discarded = strays_.find(discarding_);
  if (duty_ == Duty::kStandby) return "standby";
  if (placement_.repair || (request_ && request_->command == Command::kRepair)) return "repairing";
  if (placement_.paused && is_saved() && !placement_.backup) return "paused";
  if (placement_.proven && !ceph_problem_.empty() && !is_lost() && !request_) return "degraded";
  if (placement_.backup || (discarded != strays_.end() && hosts_.is_up(discarded->second.host))) {
    return "speculating";
  }
  if (!primary_failure().empty() && !request_) return "failing";
  if (!placement_.proven || (!primary_.last_answer && !suspicion_.is_missing())) return "starting";
  if (exposure_ != Exposure::kRouted || request_) return "switching";
  return is_degraded() ? "degraded" : "healthy";
}

void Failover::list_waits(std::vector<std::string>& problems) const {
  const std::string abort = "specreds abort " + policy_.name;
  auto add_start = [&](const char* role, const Instance& instance, const Health& health) {
    const std::string length = health.started ? long_wait(now_ - *health.started) : "";
    if (length.empty() || health.last_answer) return;
    const char* disk = health.waiting_since                 ? ", and its disk waits for Ceph"
                       : !health.disk_idle                  ? ""
                       : *health.disk_idle < kDiskIdleAfter ? ", and its disk is busy"
                                                            : ", and its disk is idle";
    problems.push_back(fmt::format("the {} on {} has not been ready for {}{} ({}); to end it: {}",
                                   role, instance.host, length, disk, health.miss, abort));
  };
  if (placement_.backup) add_start("backup", *placement_.backup, backup_);
  if (placement_.primary && !placement_.proven) {
    if (!primary_.miss.empty()) problems.push_back("not ready yet: " + primary_.miss);
    add_start("instance", *placement_.primary, primary_);
  }
  if (placement_.repair) {
    problems.push_back(fmt::format(
        "an operator has the disk on {} until their command ends; to kill that command: {}",
        placement_.repair->instance.host, abort));
  }
  if (!placement_.backup && dirty_aborts_ >= policy_.aborts_before_final && now_ >= quiet_until_ &&
      !needs_host_ && !primary_failure().empty()) {
    problems.push_back(
        "it still writes, and nothing shows that clients are cut off; to depose it: specreds "
        "failover " +
        policy_.name);
  }
  for (const auto& [key, lane] : lanes_) {
    if (key.first == Track::kRoute && !lane.problem.empty() && placement_.proven &&
        exposure_ == Exposure::kNone) {
      problems.push_back(
          fmt::format("{}; to go on at the risk of stale reads: {} --cut", lane.problem, abort));
    } else {
      problems.push_back(lane.problem);
    }
    // Each of these has a time limit of its own.
    if (const std::string length = lane.busy ? long_wait(now_ - lane.since) : ""; !length.empty()) {
      problems.push_back(
          fmt::format("the step '{}'{} has taken {} so far", name_of(*lane.busy),
                      key.second == 0 ? "" : fmt::format(" of instance {}", key.second), length));
    }
  }
}

void Failover::list_risks(std::vector<std::string>& problems) const {
  if (!placement_.data_outside.empty()) {
    problems.push_back(data_outside_problem());
  } else if (!primary_.files_outside.empty()) {
    problems.push_back(fmt::format(
        "it has written files outside its disk, in {}, which no other instance will have; if that "
        "is right, list the path in container.scratch",
        some_of(primary_.files_outside)));
  }
  if (disk_) problems.push_back(disk_->misnamed);
  if (space_) problems.push_back(space_problem(*space_, policy_.name));
  if (space_ && !space_->cannot_grow.empty()) {
    problems.push_back(
        fmt::format("the file system is smaller than its image: {}; run: specreds "
                    "grow {}",
                    space_->cannot_grow, policy_.name));
  }
  const std::uint16_t port = placement_.proven ? placement_.primary->container_port : 0;
  if (port != 0 && port != policy_.container_port) {
    problems.push_back(
        fmt::format("the primary listens on port {}, but the next instance is expected on {}", port,
                    policy_.container_port));
  }
}

Status Failover::status() const {
  Status status{.state = state(),
                .folding = disk_ && disk_->folding,
                .needs_host = needs_host_,
                .space = space_,
                .last_exit = last_exit_,
                .data_outside = placement_.data_outside,
                .repair = is_saved() ? placement_.repair : std::nullopt};
  if (placement_.primary) {
    status.primary = placement_.primary->host;
    status.serial = placement_.primary->serial;
    status.replication = primary_.replication;
  }
  if (placement_.backup) status.backup = placement_.backup->host;
  if (guess_) status.guess = guess_->instance.host;

  std::vector<std::string> problems{ceph_problem_};
  // All that would follow is its consequence.
  if (ceph_problem_.empty() || status.state != "degraded") {
    // It is the likely cause of the failures that follow.
    if (space_ && (space_->read_only || is_full(*space_)))
      problems.push_back(space_problem(*space_, policy_.name));
    if (!request_) problems.push_back(primary_failure());
    problems.push_back(last_start_failure_);
    problems.push_back(probe_problem(suspicion_, primary_.miss));
    problems.push_back(other_site_problem());
    list_waits(problems);
    list_risks(problems);
  }
  for (std::string& problem : problems) {
    if (!problem.empty() &&
        std::count(status.problems.begin(), status.problems.end(), problem) == 0)
      status.problems.push_back(std::move(problem));
  }
  return status;
}

}  // namespace specreds::failover
