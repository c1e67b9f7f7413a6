#include <algorithm>

#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr Duration kRetryPause{500};
/// While an instance starts, every moment between its being ready and our knowing is downtime. So
/// it is probed after each further twentieth of its age, within these bounds.
constexpr Duration kYoungProbeInterval{15};
constexpr Duration kStartingProbeInterval{50};
constexpr int kAgeInProbeIntervals = 20;
constexpr std::uint64_t kSerialsInATerm = 1'000'000;
constexpr Duration kConsultInterval{300};
constexpr Duration kConsultWhileVouchedFor{1000};
constexpr Duration kTestCephInterval{1000};
constexpr Duration kRetryExamination{5000};
/// A disk that has kept a request waiting this long is not just busy.
constexpr Duration kDiskWaits{250};

/// Whether an amount has changed by enough to be worth a new status.
bool has_moved(std::uint64_t before, std::uint64_t now, std::uint64_t total) {
  const auto [less, more] = std::minmax(before, now);
  return more - less > std::min(total / 100, less / 4);
}

}  // namespace

Failover::Failover(Policy policy, Placement placement, const Hosts& hosts, Time now)
    : policy_(std::move(policy)),
      hosts_(hosts),
      placement_(std::move(placement)),
      saved_(placement_),
      now_(now),
      born_(now),
      operator_heard_(now),
      proven_at_(now) {
  if (placement_.proven) {
    primary_.started = now;
    saved_as_proven_ = placement_.primary->serial;
  }
  if (placement_.repair) {
    begin_episode("repair", "");
    episode_->to = placement_.repair->instance.host;
    episode_->serial = placement_.repair->instance.serial;
    repair_.started = now;
  }
  if (!placement_.backup) return;
  // Only the last leader's probes could reach its backup. The abort tells whether it was promoted.
  begin_episode("aborted", "the leader changed");
  episode_->to = placement_.backup->host;
  episode_->serial = placement_.backup->serial;
  backup_.started = now;
  stage_ = Stage::kAbort;
}

void Failover::on_reload(Time now, Policy policy) {
  now_ = now;
  if (policy.probe != policy_.probe) probe_changed_ = now_;
  policy_ = std::move(policy);
  primary_.examined.reset();  // Other paths may count as scratch.
  exposure_changed_ = {};     // The route may be another, so it is checked at once.
}

void Failover::on_duty(Duty duty, std::uint64_t term, bool may_route) {
  duty_ = duty;
  may_route_ = may_route;
  if (duty != Duty::kActive) return;
  if (const std::uint64_t first = (term - 1) * kSerialsInATerm; placement_.last_serial < first) {
    placement_.last_serial = first;
    // The other site has served since, from its own image, and may have made this one's anew.
    placement_.disk_id.clear();
    placement_.image.reset();
  }
}

Failover::Health* Failover::health_of(std::uint64_t serial) {
  if (placement_.primary && placement_.primary->serial == serial) return &primary_;
  if (placement_.repair && placement_.repair->instance.serial == serial) return &repair_;
  if (is_guess(serial)) return &backup_;
  return placement_.backup && placement_.backup->serial == serial ? &backup_ : nullptr;
}

void Failover::on_result(Time now, const Result& result) {
  now_ = now;
  const Action& action = result.action;
  const LaneKey key = lane_of(action.verb, action.instance.serial);
  lanes_[key] = {.not_before = result.ok ? now : now + kRetryPause, .problem = result.message};
  switch (key.first) {
    case Track::kSave:
      if (result.ok) saved_ = action.placement;
      if (result.ok && saved_->proven) saved_as_proven_ = saved_->primary->serial;
      return;
    case Track::kDisk:
      return on_disk(result);
    case Track::kCleanUp:
      if (result.ok && disk_) disk_->has_discarded = result.disk.has_discarded;
      return;
    case Track::kCeph:
      return on_ceph_tested(result);
    case Track::kConsult:
      if (result.ok && health_of(action.instance.serial) == &primary_)
        suspicion_.on_opinion(action.issued, result.opinion);
      lanes_[key] = {.not_before =
                         action.issued + (suspicion_.is_vouched_for() || !suspicion_.is_missing()
                                              ? kConsultWhileVouchedFor
                                              : kConsultInterval)};
      return;
    case Track::kExamine:
      return on_examined(result);
    case Track::kRoute:
      return on_route(result);
    case Track::kContainer:
      return on_container(result);
    case Track::kConfirm:
      lanes_[key] = {};
      if (!is_guess(action.instance.serial)) return;
      if (result.ok) guess_.reset();
      if (!result.ok && stage_ <= Stage::kRace) abort_speculation(kWrongGuess, "");
      return;
    case Track::kProbe:
      return on_probe(result);
  }
}

void Failover::on_probe(const Result& result) {
  Health* health = health_of(result.action.instance.serial);
  if (health == nullptr) return;
  const bool starting = health == &backup_ || !placement_.proven;
  Lane& lane = lanes_[lane_of(Verb::kProbe, result.action.instance.serial)];
  Time::duration interval = policy_.probe_interval;
  if (starting) {
    interval = std::min(
        interval,
        std::clamp<Time::duration>((now_ - health->started.value_or(now_)) / kAgeInProbeIntervals,
                                   kYoungProbeInterval, kStartingProbeInterval));
  }
  lane.not_before = result.action.issued + interval;
  const Finding finding = result.ok ? Finding::kReady : result.finding;
  if (result.ok && result.action.issued > probe_changed_) placement_.working_probe = policy_.probe;
  health->miss.clear();
  if (!result.ok) {
    health->miss = result.message.empty() ? "no answer" : result.message;
    lane.problem.clear();
  }
  // A parent's writes count whenever it makes them, so a sign of life is enough to route to it.
  const bool answered = result.ok || (finding == Finding::kAlive && health == &primary_ &&
                                      (placement_.proven || placement_.primary->generation == 0));
  if (answered) health->last_answer = now_;
  if (!health->first_answer) health->first_answer = health->last_answer;
  if (health == &backup_) return;
  if (answered || placement_.proven) suspicion_.on_probe(now_, result.action.issued, finding);
  if (!answered || placement_.proven) return;
  if (!placement_.has_served) founder_ = placement_.primary->serial;
  placement_.proven = placement_.has_served = true;
  proven_at_ = now_;
  disk_.reset();
  failed_parents_ = 0;
  last_start_failure_.clear();
  recorded_failure_.reset();
  if (episode_) episode_->answered = now_;
}

void Failover::on_disk(const Result& result) {
  const Action& action = result.action;
  const bool about_backup =
      placement_.backup && placement_.backup->serial == action.instance.serial;
  if (!result.ok) {
    if ((action.verb == Verb::kSuper || action.verb == Verb::kSeal) && about_backup) {
      abort_speculation("aborted", result.message);
      failed_starts_.hit(now_);
      quiet_until_ = now_ + failed_starts_.delay(now_);
    }
    return;
  }
  if (!placement_.disk_id.empty() && result.disk.id != placement_.disk_id) return;
  disk_ = result.disk;
  disk_asked_ = action.issued;
  if (placement_.proven && disk_asked_ >= proven_at_) placement_.disk_id = disk_->id;
  if (about_backup && action.verb == Verb::kSuper) {
    placement_.backup->generation = result.generation;
    if (stage_ == Stage::kSuper) stage_ = Stage::kSeal;
  } else if (about_backup && action.verb == Verb::kSeal) {
    if (stage_ == Stage::kSeal) stage_ = Stage::kRace;
    sealed_at_ = now_;
    episode_->disk_ready = episode_->is_early ? episode_->noticed : backup_.started.value_or(now_);
  } else if (about_backup && action.verb != Verb::kInspect) {
    on_collapsed(result.promoted);
  }
  if (placement_.proven && !placement_.lineage && disk_asked_ >= proven_at_) {
    placement_.lineage = disk_->last_promoted;
  }
}

void Failover::on_collapsed(bool promoted) {
  if (!promoted) {
    if (stage_ == Stage::kPromote) abort_as_dirty();
    return drop_backup();
  }
  if (placement_.primary) drop_primary();
  placement_.primary = std::exchange(placement_.backup, std::nullopt);
  primary_ = std::exchange(backup_, {});
  // Somebody else has promoted its generation, which it cannot claim any more.
  if (std::exchange(guess_, std::nullopt)) {
    primary_.start_error = "its generation was promoted before it had claimed it";
    primary_.collapsed_early = true;
  }
  // One that is still recovering is left to finish, like a parent.
  placement_.proven = !primary_.collapsed_early;
  placement_.has_served = true;
  if (placement_.proven) placement_.lineage = placement_.primary->generation;
  proven_at_ = disk_asked_;
  episode_->kind = "failover";
  dirty_aborts_ = failed_parents_ = 0;
  false_alarms_.forget();
  last_start_failure_.clear();
  recorded_failure_.reset();
  preferred_host_.clear();
  tried_until_.erase(placement_.primary->host);
  if (request_ && !request_->vacates()) request_.reset();
}

void Failover::on_ceph_tested(const Result& result) {
  lanes_[lane_of(Verb::kTestCeph, 0)] = {.not_before = result.action.issued + kTestCephInterval};
  ceph_problem_ = result.ok ? "" : result.message;
  if (result.ok) ceph_passed_ = result.action.issued;
  if (!result.ok || now_ >= result.action.issued + kCephTestOverdue)
    ceph_doubted_until_ = now_ + kTestCephInterval + policy_.disk_timeout;
}

void Failover::on_examined(const Result& result) {
  const Action& action = result.action;
  if (health_of(action.instance.serial) != &primary_ || (request_ && request_->stopped)) return;
  if (!result.ok) {
    lanes_[lane_of(Verb::kExamine, action.instance.serial)].not_before = now_ + kRetryExamination;
    // A move does not wait for a host that cannot say. What it leaves there is still kept.
    if (request_ || alone_since_) primary_.examined = action.issued;
    return;
  }
  const Examination& found = result.examination;
  primary_.examined = action.issued;
  primary_.files_outside = found.outside;
  if (found.is_data == true) placement_.data_outside = found.outside;
  if (found.is_data == false) placement_.data_outside.clear();
  if (found.image) placement_.image = found.image;
}

void Failover::on_container(const Result& result) {
  const std::uint64_t serial = result.action.instance.serial;
  if (result.action.verb == Verb::kRemove) {
    if (result.ok) strays_.erase(serial);
    if (serial == discarding_) discarding_ = 0;
    return;
  }
  Health* health = health_of(serial);
  if (health == nullptr) {
    lanes_[lane_of(Verb::kRemove, serial)] = {};  // It is a stray now.
  } else if (result.action.verb == Verb::kStop) {
    if (request_) request_->stopped = now_;
    if (request_ && request_->command == Command::kSwitchover) placement_.image.reset();
    disk_.reset();
  } else if (!result.ok) {
    if (result.action.is_guess) lanes_[lane_of(Verb::kStart, serial)] = {};  // It is no problem.
    health->start_error = result.message.empty() ? "it did not start" : result.message;
  } else {
    health->started = now_;
    if (episode_ && episode_->serial == serial) episode_->started = now_;
  }
}

void Failover::on_route(const Result& result) {
  if (health_of(result.action.instance.serial) != &primary_) {
    lanes_[lane_of(Verb::kRoute, 0)] = {};
    return;
  }
  if (result.action.verb == Verb::kDetain) {
    if (exposure_ == Exposure::kRouted) exposure_ = Exposure::kDetained;
    return;
  }
  if (!result.ok) {
    if (exposure_ > Exposure::kReleased) exposure_ = Exposure::kReleased;
    return;
  }
  exposure_changed_ = now_;
  if (result.route.connections_fail) suspicion_.on_failed_connections();
  if (result.action.verb != Verb::kRelease && !result.route.partial)
    placement_.maybe_routed.clear();
  if (result.action.verb == Verb::kCut) {
    exposure_ = Exposure::kCut;
  } else if (result.action.verb == Verb::kRelease) {
    exposure_ = Exposure::kReleased;
  } else if (exposure_ >= Exposure::kReleased) {
    exposure_ = Exposure::kRouted;
    if (last_exit_ && last_exit_->serial < placement_.primary->serial) last_exit_.reset();
    if (!placement_.backup && episode_ && episode_->serial == placement_.primary->serial)
      end_episode();
  }
}

void Failover::on_report(Time now, const HostReport& report) {
  now_ = now;
  for (const auto& entry : report.instances) {
    const std::uint64_t serial = entry.first;
    // A higher serial is a later leader's.
    if (serial <= placement_.last_serial && health_of(serial) == nullptr)
      strays_[serial].host = report.host;
  }
  const auto repair = placement_.repair ? std::optional(placement_.repair->instance) : std::nullopt;
  const auto backup = guess_ ? std::optional(guess_->instance) : placement_.backup;
  for (const auto* instance : {&std::as_const(placement_).primary, &backup, &repair}) {
    if (!*instance || (*instance)->host != report.host) continue;
    const auto found = report.instances.find((*instance)->serial);
    on_sighting(**instance, found == report.instances.end() ? Sighting{} : found->second,
                report.asked);
  }
}

void Failover::on_sighting(const Instance& instance, const Sighting& seen, Time asked) {
  Health& health = *health_of(instance.serial);
  if (!health.started || asked < *health.started) return;
  health.ended = !seen.running;
  health.ending = seen.ending;
  health.mapped = seen.mapped;
  health.replication = seen.mapped ? std::optional(seen.replication) : std::nullopt;
  health.disk_idle = seen.disk_idle;
  health.stalled = seen.disk_stalled >= policy_.disk_timeout;
  if (seen.disk_stalled < kDiskWaits) health.waiting_since.reset();
  if (seen.disk_stalled >= kDiskWaits && !health.waiting_since) {
    health.waiting_since = now_;
    // The last leader may have lost its lease to the same stall.
    if (asked - seen.disk_stalled < born_)
      ceph_doubted_until_ = std::max(ceph_doubted_until_, born_ + policy_.disk_timeout);
  }
  if (seen.space && !is_guess(instance.serial)) note_space(*seen.space);
  if (seen.ending && &health != &repair_ && !is_guess(instance.serial) &&
      !(request_ && &health == &primary_)) {
    // The old primary stays in the reports, and must not hide why its successors fail.
    if (!last_exit_ || last_exit_->serial < instance.serial)
      last_exit_ = Exit{instance.host, instance.serial, *seen.ending};
    if (episode_ && placement_.backup && (&health == &backup_ || !episode_->exit))
      episode_->exit = Exit{instance.host, instance.serial, *seen.ending};
  }
  if (&health == &primary_ && seen.held && exposure_ >= Exposure::kReleased &&
      asked > exposure_changed_) {
    exposure_ = Exposure::kCut;  // The driver missed the release.
  }
}

void Failover::note_space(const Space& space) {
  Space steady = space;
  if (space_ && space_->total_bytes == space.total_bytes &&
      !has_moved(space_->free_bytes, space.free_bytes, space.total_bytes) &&
      !has_moved(space_->free_inodes, space.free_inodes, space.total_inodes)) {
    steady.free_bytes = space_->free_bytes;
    steady.free_inodes = space_->free_inodes;
    steady.total_inodes = space_->total_inodes;
  }
  space_ = steady;
}

}  // namespace specreds::failover
