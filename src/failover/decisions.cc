#include <algorithm>
#include <set>

#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr Duration kAvoidHostFor{600'000};
/// For the host to report that a stopped primary has let go of the disk.
constexpr Duration kWaitAfterStop{3000};
/// For earlier instances to be removed before a parent opens.
constexpr Duration kWaitForStrays{15'000};
/// Lets a primary that set the dirty bit answer before the next super.
constexpr Duration kPauseAfterDirty{1000};
constexpr unsigned kFailedParentsBeforeFinal = 2;

bool contains(const std::vector<std::string>& hosts, const std::string& host) {
  return std::find(hosts.begin(), hosts.end(), host) != hosts.end();
}

}  // namespace

void Failover::decide() {
  if (placement_.primary && !hosts_.is_up(placement_.primary->host)) {
    primary_.stalled = primary_.ended = false;  // Old news. The probes still speak.
  }
  if (primary_failure().empty()) {
    failing_since_.reset();
    // An alarm that ended in a dirty abort turns out false only now.
    if (placement_.proven && std::exchange(dirty_aborts_, 0) > 0 && !placement_.backup)
      false_alarms_.hit(now_);
  } else if (!failing_since_) {
    failing_since_ = now_;
  }
  needs_host_ = false;
  if (placement_.backup) steer_speculation();
  if (duty_ == Duty::kStandby && !placement_.backup) return stand_down();
  if (placement_.backup || !disk_) return;
  if (placement_.paused) {
    request_.reset();
    return;
  }
  if (placement_.primary) tend_primary();
  if (!placement_.primary && !placement_.backup && duty_ == Duty::kActive) place_parent();
}

void Failover::stand_down() {
  if (placement_.primary) drop_primary();
  request_.reset();
  episode_.reset();
  disk_.reset();
  avoid_until_.clear();
  last_start_failure_.clear();
  failed_parents_ = 0;
  quiet_until_ = {};
  for (const Verb verb : {Verb::kInspect, Verb::kCleanUp, Verb::kRoute}) {
    lanes_[lane_of(verb, 0)].problem.clear();
  }
}

bool Failover::is_deposed() const {
  if (!placement_.proven || !disk_ || disk_asked_ < proven_at_) return false;
  return !disk_->has_parent || disk_->last_promoted != placement_.lineage;
}

std::string Failover::primary_failure() const {
  if (!placement_.primary || !placement_.proven) return "";
  if (primary_.ended) return "the container has ended";
  if (primary_.stalled) return "the disk is not answering";
  if (!primary_.miss.empty()) return "missed probe: " + primary_.miss;
  return is_deposed() ? "the primary no longer has the disk" : "";
}

void Failover::steer_speculation() {
  const Instance& backup = *placement_.backup;
  const bool in_flight = lanes_[lane_of(Verb::kSuper, 0)].busy;
  if (stage_ <= Stage::kRace) {
    if (placement_.paused || duty_ == Duty::kStandby) {
      abort_speculation("aborted", placement_.paused ? "paused" : "the other site was promoted");
    } else if (placement_.primary && !is_final_ && primary_failure().empty()) {
      false_alarms_.hit(now_);
      abort_speculation("false_alarm", episode_->cause);
    }
  }
  if (stage_ == Stage::kSeal && disk_ && disk_->dirty) abort_as_dirty();
  // Not before the seal's result: if that fails, so does the start, through no fault of its host.
  if (stage_ == Stage::kRace) {
    std::string trouble = backup_.start_error;
    if (backup_.ended) trouble = "its container ended";
    // A backup that is only slow is left to finish: another would take just as long.
    if ((backup_.stalled || !hosts_.is_up(backup.host)) && pick_host(true)) {
      trouble = backup_.stalled ? "its disk is not answering" : "its host is not answering";
    }
    if (disk_ && disk_->open_generation != backup.generation) {
      backup_.collapsed_early = disk_->last_promoted == backup.generation && !backup_.last_answer;
      abort_speculation(
          "aborted", backup_.collapsed_early ? episode_->cause : "someone else collapsed the disk");
    } else if (disk_ && disk_->dirty) {
      abort_as_dirty();
    } else if (!trouble.empty()) {
      last_start_failure_ = "the backup on " + backup.host + " failed: " + trouble;
      blame(backup.host);
      abort_speculation("aborted", last_start_failure_);
    } else if (backup_.last_answer && !backup_.stalled) {
      episode_->answered = backup_.last_answer;
      stage_ = Stage::kPromote;
    }
  }
  if (stage_ == Stage::kAbort && backup.generation == 0 && !in_flight) {
    disk_.reset();
    drop_backup();
  }
}

void Failover::tend_primary() {
  const std::string host = placement_.primary->host;
  if (!placement_.proven) {
    // It may be initialising or recovering, for any length of time.
    std::string trouble = primary_.start_error;
    if (primary_.ended) trouble = "its container ended";
    if (primary_.stalled && pick_host(false)) trouble = "its disk is not answering";
    if (!hosts_.is_up(host) && pick_host(false)) trouble = "its host is not answering";
    if (trouble.empty()) return;
    last_start_failure_ = "the start on " + host + " failed: " + trouble;
    ++failed_parents_;
    blame(host);
    return drop_primary();
  }

  const bool switching_over = request_ && request_->command == Command::kSwitchover;
  // If the disk was closed in good order, a parent can open it with no fence and no fold. If not,
  // a parent must wait for the old one's watch to expire, and is only the last resort.
  if (primary_.ended && !primary_.mapped && (!disk_->has_parent || !pick_host(true))) {
    begin_episode(switching_over ? "switchover" : "restart",
                  switching_over ? "requested" : primary_failure());
    if (!switching_over) {
      preferred_host_ = host;
      failed_starts_.hit(now_);
      quiet_until_ = now_ + failed_starts_.delay(now_);
    }
    request_.reset();
    return drop_primary();
  }
  if (switching_over && hosts_.is_up(host) &&
      (!request_->stopped || !reached(*request_->stopped + kWaitAfterStop))) {
    return;
  }
  if (!reached(quiet_until_)) return;
  if (request_) return begin_speculation("requested", true);

  const std::string failure = primary_failure();
  if (failure.empty()) return;
  const bool certain = primary_.ended || is_deposed() || !hosts_.is_up(host);
  if (!certain && !reached(*failing_since_ + false_alarms_.delay(now_))) return;
  begin_speculation(failure, dirty_aborts_ >= policy_.aborts_before_final);
}

void Failover::place_parent() {
  if (!reached(quiet_until_) || disk_->open_generation != 0) return;
  if (placement_.has_served && disk_->has_parent && failed_parents_ >= kFailedParentsBeforeFinal) {
    // An earlier instance that is out of reach still has the disk.
    begin_speculation(last_start_failure_, true);
    if (placement_.backup) return;
  }
  const bool strays_in_reach = std::any_of(strays_.begin(), strays_.end(), [&](const auto& stray) {
    return hosts_.is_up(stray.second);
  });
  if (strays_in_reach && !reached(wait_for_strays_until_)) return;
  const auto host = pick_host(false);
  needs_host_ = !host;
  if (!host) return;
  if (!episode_) begin_episode("start", "no instance was running");
  placement_.primary = new_instance(*host);
  episode_->disk_ready = now_;
  preferred_host_.clear();
}

void Failover::begin_speculation(const std::string& cause, bool is_final) {
  if (disk_->open_generation != 0) return;  // act_on_disk() is aborting it.
  const auto host = pick_host(true);
  needs_host_ = !host;
  if (!host) return;
  begin_episode("failover", cause);
  episode_->is_final = is_final_ = is_final;
  placement_.backup = new_instance(*host);
  stage_ = Stage::kSuper;
}

void Failover::abort_speculation(const char* kind, const std::string& cause) {
  stage_ = Stage::kAbort;
  episode_->cause = cause;
  episode_->kind = kind;
}

void Failover::abort_as_dirty() {
  abort_speculation("aborted", "the primary wrote to the disk");
  ++dirty_aborts_;
  quiet_until_ = now_ + kPauseAfterDirty;
}

Instance Failover::new_instance(const Hosts::Choice& host) {
  episode_->to = host.name;
  episode_->serial = ++placement_.last_serial;
  return {placement_.last_serial, host.name, host.address, policy_.port, 0, policy_.probe_port};
}

void Failover::drop_primary() {
  const Instance old = *std::exchange(placement_.primary, std::nullopt);
  strays_[old.serial] = old.host;
  if (placement_.proven && !contains(placement_.maybe_routed, old.host)) {
    placement_.maybe_routed.push_back(old.host);
  }
  placement_.proven = false;
  placement_.lineage.reset();
  primary_ = {};
  failing_since_.reset();
  exposure_ = Exposure::kNone;
  wait_for_strays_until_ = now_ + kWaitForStrays;
}

void Failover::drop_backup() {
  const Instance old = *std::exchange(placement_.backup, std::nullopt);
  if (old.generation != 0) {
    strays_[old.serial] = old.host;
    discarding_ = old.serial;
  }
  backup_ = {};
  end_episode();
}

void Failover::blame(const std::string& host) {
  std::erase_if(avoid_until_, [&](const auto& entry) { return entry.second <= now_; });
  const bool failed_before = avoid_until_.contains(host);
  avoid_until_[host] = now_ + kAvoidHostFor;
  if (host == preferred_host_) preferred_host_.clear();
  // One broken host is no reason to wait before trying another.
  if (!failed_before) return;
  failed_starts_.hit(now_);
  quiet_until_ = now_ + failed_starts_.delay(now_);
}

bool Failover::is_free(const std::string& host, bool for_backup) const {
  // Instances on one host share a port, so a probe or a client could take one for the other.
  for (const auto* instance : {&placement_.primary, &placement_.backup}) {
    if (*instance && (*instance)->host == host) return false;
  }
  if (std::any_of(strays_.begin(), strays_.end(),
                  [&](const auto& stray) { return stray.second == host; })) {
    return false;
  }
  // Clients may reach a parent early: its writes count, and the route leads to only one host.
  return !for_backup || !contains(placement_.maybe_routed, host);
}

std::optional<Hosts::Choice> Failover::pick_host(bool for_backup) const {
  auto pick = [&](const auto& wanted) {
    return hosts_.pick(
        [&](const std::string& host) { return wanted(host) && is_free(host, for_backup); });
  };
  auto choice = pick([&](const std::string& host) { return host == preferred_host_; });
  // First the hosts on which no start has failed lately, then the others in the order that they
  // did.
  std::set<Time> limits{now_};
  for (const auto& entry : avoid_until_) limits.insert(std::max(entry.second, now_));
  for (auto limit = limits.begin(); !choice && limit != limits.end(); ++limit) {
    choice = pick([&](const std::string& host) {
      const auto avoided = avoid_until_.find(host);
      return avoided == avoid_until_.end() || avoided->second <= *limit;
    });
  }
  return choice;
}

void Failover::begin_episode(const char* kind, const std::string& cause) {
  if (episode_) end_episode();
  episode_ = Episode{.kind = kind,
                     .cause = cause,
                     .from = placement_.primary ? placement_.primary->host : "",
                     .last_answer = primary_.last_answer,
                     .noticed = failing_since_.value_or(now_)};
}

void Failover::end_episode() {
  episode_->ended = now_;
  unrecorded_.push_back(*std::exchange(episode_, std::nullopt));
}

Status Failover::status() const {
  Status status{.folding = disk_ && disk_->folding, .needs_host = needs_host_};
  if (placement_.primary) {
    status.primary = placement_.primary->host;
    status.serial = placement_.primary->serial;
    status.replication = primary_.replication;
  }
  if (placement_.backup) status.backup = placement_.backup->host;
  const std::string failure = primary_failure();
  const auto discarded = strays_.find(discarding_);
  if (duty_ == Duty::kStandby) {
    status.state = "standby";
  } else if (placement_.paused && is_saved() && !placement_.backup) {
    status.state = "paused";
  } else if (placement_.backup || (discarded != strays_.end() && hosts_.is_up(discarded->second))) {
    status.state = "speculating";
  } else if (!failure.empty() && !request_) {
    status.state = "failing";
  } else if (!placement_.proven || !primary_.last_answer) {
    status.state = "starting";
  } else {
    status.state = exposure_ == Exposure::kRouted && !request_ ? "healthy" : "switching";
  }

  auto add = [&](const std::string& problem) {
    if (!problem.empty() && !contains(status.problems, problem)) status.problems.push_back(problem);
  };
  if (!request_) add(failure);
  if (status.state != "healthy") add(last_start_failure_);
  if (!placement_.proven && !primary_.miss.empty()) add("not ready yet: " + primary_.miss);
  for (const auto& entry : lanes_) add(entry.second.problem);
  return status;
}

}  // namespace specreds::failover
