#include <algorithm>
#include <set>

#include "base/text.h"
#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr Duration kAvoidHostFor{600'000};
/// For earlier instances to be removed before a parent opens.
constexpr Duration kWaitForStrays{15'000};
/// Lets a primary that set the dirty bit answer before the next super.
constexpr Duration kPauseAfterDirty{1000};
/// Between speculations against a primary that keeps writing, and may not be deposed.
constexpr Duration kPauseWhileUnsure{30'000};
constexpr unsigned kFailedParentsBeforeFinal = 2;
/// A parent that ran for longer may have had clients, though no probe found it ready.
constexpr Duration kShortLife{60'000};

bool contains(const std::vector<std::string>& hosts, const std::string& host) {
  return std::find(hosts.begin(), hosts.end(), host) != hosts.end();
}

}  // namespace

void Failover::decide() {
  suspicion_.trust_probe(placement_.working_probe == policy_.probe, probe_changed_);
  if (const Lane& test = lanes_[lane_of(Verb::kTestCeph, 0)];
      test.busy && ceph_problem_.empty() && reached(test.since + kCephTestOverdue)) {
    ceph_problem_ = "Ceph does not take writes, or even reads; a failover would not help";
  }
  // A primary that has ended cannot be examined again.
  std::erase_if(placement_.data_outside, [&](const std::string& path) {
    return std::any_of(policy_.scratch.begin(), policy_.scratch.end(),
                       [&](const std::string& scratch) { return is_under(path, scratch); });
  });
  if (placement_.primary && !hosts_.is_up(placement_.primary->host)) {
    primary_.stalled = primary_.ended = false;  // Old news. The probes still speak.
    primary_.waiting_since.reset();
  }
  if (primary_failure().empty()) {
    failing_since_.reset();
    if (placement_.proven && !placement_.backup) last_start_failure_.clear();
    // An alarm that ended in a dirty abort turns out false only now.
    if (placement_.proven && std::exchange(dirty_aborts_, 0) > 0 && !placement_.backup)
      false_alarms_.hit(now_);
  } else if (!failing_since_) {
    failing_since_ = now_;
  }
  needs_host_ = false;
  watch_other_site();
  if (request_ && !request_->leave_data && !placement_.data_outside.empty()) request_.reset();
  if (is_only_guessing()) tend_guess();
  if (placement_.backup) steer_speculation();
  if (placement_.repair) tend_repair();
  if (duty_ == Duty::kStandby && !placement_.backup) return stand_down();
  if (request_ && request_->vacates() && !placement_.backup) vacate_disk();
  if (placement_.backup || placement_.repair || (request_ && request_->vacates()) || !disk_) return;
  if (placement_.paused) {
    request_.reset();
    return;
  }
  if (placement_.primary) placement_.proven ? tend_primary() : tend_start();
  if (!placement_.primary && !placement_.backup && duty_ == Duty::kActive) place_parent();
}

void Failover::stand_down() {
  if (placement_.primary) drop_primary();
  request_.reset();
  episode_.reset();
  disk_.reset();
  // While this site is the standby, a copy may make its image anew.
  placement_.disk_id.clear();
  placement_.image.reset();
  space_.reset();
  last_exit_.reset();
  ceph_problem_.clear();
  avoid_until_.clear();
  tried_until_.clear();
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

bool Failover::is_lost() const {
  return primary_.ended || is_deposed() || !hosts_.is_up(placement_.primary->host);
}

bool Failover::may_be_ceph(const Health& health) const {
  return !ceph_problem_.empty() || now_ < ceph_doubted_until_ ||
         (health.waiting_since && ceph_passed_ < *health.waiting_since);
}

std::string Failover::primary_failure() const {
  if (!placement_.primary || !placement_.proven) return "";
  if (primary_.ended) return "the container has ended" + how_it_ended(primary_);
  if (primary_.stalled) return "the disk is not answering";
  if (suspicion_.has_failed(hosts_.is_up(placement_.primary->host)))
    return "missed probe: " + primary_.miss;
  return is_deposed() ? "the primary no longer has the disk" : "";
}

std::string Failover::start_trouble(const Instance& instance, const Health& health) const {
  if (health.ended) return "its container ended" + how_it_ended(health);
  if (!health.start_error.empty()) return health.start_error;
  if (instance.container_port != 0 && instance.container_port != policy_.container_port &&
      !health.last_answer) {
    return "the service's port has changed";
  }
  // One that is only slow is left to finish: another would take just as long. So is one that waits
  // for the same Ceph as the primary does.
  const bool is_backup = &health == &backup_;
  const bool stalled = health.stalled && !may_be_ceph(health) && !(is_backup && primary_.stalled);
  if ((!stalled && hosts_.is_up(instance.host)) || !pick_host(is_backup)) return "";
  return hosts_.is_up(instance.host) ? "its disk is not answering" : "its host is not answering";
}

void Failover::steer_speculation() {
  const Instance& backup = *placement_.backup;
  const bool in_flight = lanes_[lane_of(Verb::kSuper, 0)].busy.has_value();
  const bool contested = placement_.primary && !is_final_ && !request_;
  if (stage_ <= Stage::kRace) {
    if (placement_.paused || duty_ == Duty::kStandby) {
      abort_speculation("aborted", placement_.paused ? "paused" : "the other site was promoted");
    } else if (request_ && request_->vacates()) {
      abort_speculation("aborted", "an operator asked for the disk");
    } else if (contested && !placement_.data_outside.empty()) {
      abort_speculation("aborted", "the primary keeps data outside its disk");
    } else if (contested && primary_failure().empty()) {
      false_alarms_.hit(now_);
      abort_speculation("false_alarm", episode_->cause);
    } else if (contested && stage_ == Stage::kSuper && !ceph_problem_.empty() && !is_lost()) {
      abort_speculation("aborted", ceph_problem_);
    }
  }
  if (stage_ == Stage::kSeal && disk_ && disk_->dirty) abort_as_dirty();
  // It may have read a torn disk, so its host gets no blame.
  if (guess_ && stage_ <= Stage::kRace && !start_trouble(backup, backup_).empty())
    abort_speculation(kWrongGuess, "");
  // Not before the seal's result: if that fails, so does the start, through no fault of its host.
  if (stage_ == Stage::kRace) {
    const std::string trouble = start_trouble(backup, backup_);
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
    } else if (backup_.last_answer && !backup_.stalled && !guess_ &&
               (!contested || primary_.ended || primary_.stalled || is_deposed() ||
                suspicion_.allows_promotion(sealed_at_, *backup_.first_answer))) {
      episode_->answered = episode_->is_early ? backup_.first_answer : backup_.last_answer;
      stage_ = Stage::kPromote;
    }
  }
  if (stage_ == Stage::kAbort && backup.generation == 0 && !in_flight) {
    disk_.reset();
    drop_backup();
  }
}

void Failover::tend_start() {
  // It may be initialising or recovering, for any length of time.
  const Instance instance = *placement_.primary;
  const std::string trouble = start_trouble(instance, primary_);
  if (trouble.empty()) return;
  last_start_failure_ = "the start on " + instance.host + " failed: " + trouble;
  // Only the first of a kind, so that a loop does not push its cause out of the history.
  const int kind = primary_.ending ? primary_.ending->exit_code : -1;
  if (std::exchange(recorded_failure_, kind) != kind) {
    const Time began = primary_.started.value_or(now_);
    unrecorded_.push_back({.kind = "failed_start",
                           .cause = last_start_failure_,
                           .to = instance.host,
                           .serial = instance.serial,
                           .noticed = began,
                           .ended = now_,
                           .exit = primary_.ending ? last_exit_ : std::nullopt});
  }
  ++failed_parents_;
  blame(instance.host);
  drop_primary(primary_.ending && now_ < *primary_.started + kShortLife);
}

void Failover::tend_primary() {
  const std::string host = placement_.primary->host;
  if (!placement_.data_outside.empty() && !request_) return;  // Another would serve without it.
  if (request_ && is_examining_before_move()) return;
  const bool stopping = request_ && request_->command != Command::kFailover;
  // If the disk was closed in good order, a parent can open it with no fence and no fold. If not,
  // a parent must wait for the old one's watch to expire, and is only the last resort.
  if (primary_.ended && !primary_.mapped && (!disk_->has_parent || !pick_host(true))) {
    const bool switching_over = stopping && request_->command == Command::kSwitchover;
    begin_episode(switching_over ? "switchover" : "restart",
                  stopping ? "requested" : primary_failure());
    if (switching_over) placement_.image.reset();
    if (!request_) {
      preferred_host_ = host;
      failed_starts_.hit(now_);
      quiet_until_ = now_ + failed_starts_.delay(now_);
    }
    request_.reset();
    return drop_primary();
  }
  if (stopping && hosts_.is_up(host) &&
      (!request_->stopped || !reached(*request_->stopped + kWaitAfterStop))) {
    return;
  }
  if (!reached(quiet_until_)) return;
  if (request_) return begin_speculation("requested", true);

  const std::string failure = primary_failure();
  if (failure.empty()) return leave_for_other_site();
  if (!is_lost()) {
    if (may_be_ceph(primary_) && suspicion_.finding() != Finding::kUnreachable) return;
    // It would be given up before its super.
    if (!ceph_problem_.empty() && dirty_aborts_ < policy_.aborts_before_final) return;
    if (!reached(*failing_since_ + false_alarms_.delay(now_))) return;
  }
  if (dirty_aborts_ < policy_.aborts_before_final) return begin_speculation(failure, false);
  const bool is_final = primary_.ended || primary_.stalled || is_deposed() ||
                        suspicion_.allows_final(hosts_.is_up(host));
  if (is_final || reached(last_dirty_abort_ + kPauseWhileUnsure))
    begin_speculation(failure, is_final);
}

void Failover::place_parent() {
  if (!reached(quiet_until_) || disk_->open_generation != 0) return;
  if (placement_.has_served && disk_->has_parent && failed_parents_ >= kFailedParentsBeforeFinal) {
    // An earlier instance that is out of reach still has the disk.
    begin_speculation(last_start_failure_, true);
    if (placement_.backup) return;
  }
  const auto host = host_for_parent();
  if (!host) return;
  if (!episode_) begin_episode("start", "no instance was running");
  placement_.primary = new_instance(*host);
  announce(*placement_.primary);
  episode_->disk_ready = now_;
  preferred_host_.clear();
}

std::optional<Hosts::Choice> Failover::host_for_parent() {
  const bool strays_in_reach = std::any_of(strays_.begin(), strays_.end(), [&](const auto& stray) {
    return hosts_.is_up(stray.second.host);
  });
  // A switchover has seen the disk closed, so the earlier instances matter only on its new host.
  const bool is_handed_over = episode_ && episode_->kind == "switchover" && !disk_->has_parent &&
                              !preferred_host_.empty() && is_free(preferred_host_, false);
  if (strays_in_reach && !is_handed_over && !reached(strays_since_ + kWaitForStrays))
    return std::nullopt;
  auto host = pick_host(false);
  needs_host_ = !host;
  return host;
}

void Failover::begin_speculation(const std::string& cause, bool is_final,
                                 std::optional<Hosts::Choice> host) {
  if (disk_->open_generation != 0) return;  // act_on_disk() is aborting it.
  if (guess_ && is_final) drop_guess();
  if (guess_) {
    adopt_guess(cause);
  } else {
    if (!host) host = pick_host(true);
    needs_host_ = !host;
    if (!host) return;
    begin_episode("failover", cause);
    placement_.backup = new_instance(*host);
  }
  announce(*placement_.backup);
  episode_->is_final = is_final_ = is_final;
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
  last_dirty_abort_ = now_;
  quiet_until_ = now_ + kPauseAfterDirty;
}

void Failover::announce(const Instance& instance) {
  episode_->to = instance.host;
  episode_->serial = instance.serial;
}

Instance Failover::new_instance(const Hosts::Choice& host) {
  return {++placement_.last_serial, host.name, host.address, policy_.port, 0, policy_.probe_port,
          policy_.container_port};
}

void Failover::drop_primary(bool never_served) {
  if (is_only_guessing()) drop_guess();
  const Instance old = *std::exchange(placement_.primary, std::nullopt);
  strays_[old.serial] = {old.host, never_served};
  if (placement_.proven && !contains(placement_.maybe_routed, old.host)) {
    placement_.maybe_routed.push_back(old.host);
  }
  placement_.proven = false;
  placement_.lineage.reset();
  placement_.data_outside.clear();
  primary_ = {};
  suspicion_ = {};
  failing_since_.reset();
  alone_since_.reset();
  exposure_ = Exposure::kNone;
  strays_since_ = now_;
}

void Failover::drop_backup() {
  const Instance old = *std::exchange(placement_.backup, std::nullopt);
  backup_ = {};
  if (guess_) drop_guess();
  if (episode_->kind == kWrongGuess) return episode_.reset();
  // With no super, a speculation that gave way to Ceph or to another leader did nothing at all.
  if (old.generation == 0 && (!ceph_problem_.empty() || episode_->noticed == born_))
    return episode_.reset();
  if (old.generation != 0) {
    strays_[old.serial] = {old.host, true};
    discarding_ = old.serial;
  }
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
  if (guess_ && guess_->instance.host == host) return false;
  if (std::any_of(strays_.begin(), strays_.end(),
                  [&](const auto& stray) { return stray.second.host == host; })) {
    return false;
  }
  // Clients may reach a parent early: its writes count, and the route leads to only one host.
  return !for_backup || !contains(placement_.maybe_routed, host);
}

std::optional<Hosts::Choice> Failover::pick_host(bool for_backup) const {
  auto pick = [&](const auto& wanted) {
    return pick_among(
        [&](const std::string& host) { return wanted(host) && is_free(host, for_backup); },
        placement_.image);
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

std::optional<Hosts::Choice> Failover::pick_among(
    const std::function<bool(const std::string&)>& acceptable,
    const std::optional<ContainerImage>& image) const {
  const auto choice = hosts_.pick(
      [&](const std::string& host) {
        return acceptable(host) && hosts_.reaches_other_site(host) != false;
      },
      image);
  return choice ? choice : hosts_.pick(acceptable, image);
}

void Failover::begin_episode(const char* kind, const std::string& cause) {
  if (episode_) end_episode();
  episode_ = Episode{.kind = kind,
                     .cause = cause,
                     .from = placement_.primary ? placement_.primary->host : "",
                     .last_answer = primary_.last_answer,
                     .noticed = failing_since_.value_or(now_)};
  if (placement_.primary && primary_.ending && !request_)
    episode_->exit = Exit{placement_.primary->host, placement_.primary->serial, *primary_.ending};
}

void Failover::end_episode() {
  episode_->ended = now_;
  unrecorded_.push_back(*std::exchange(episode_, std::nullopt));
}

}  // namespace specreds::failover
