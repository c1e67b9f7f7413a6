#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr Duration kRetryPause{500};
/// While an instance starts, every moment between its being ready and our knowing is downtime.
constexpr Duration kStartingProbeInterval{50};
constexpr std::uint64_t kSerialsInATerm = 1'000'000;

}  // namespace

Failover::Failover(Policy policy, Placement placement, const Hosts& hosts, Time now)
    : policy_(policy),
      hosts_(hosts),
      placement_(std::move(placement)),
      saved_(placement_),
      now_(now),
      proven_at_(now) {
  if (placement_.proven) primary_.started = now;
  if (!placement_.backup) return;
  // Only the last leader's probes could reach its backup. The abort tells whether it was promoted.
  begin_episode("aborted", "the leader changed");
  episode_->to = placement_.backup->host;
  episode_->serial = placement_.backup->serial;
  backup_.started = now;
  stage_ = Stage::kAbort;
}

void Failover::on_reload(Policy policy) {
  policy_ = policy;
  exposure_changed_ = {};  // The route may be another, so it is checked at once.
}

void Failover::on_duty(Duty duty, std::uint64_t term) {
  duty_ = duty;
  if (duty != Duty::kActive) return;
  placement_.last_serial = std::max(placement_.last_serial, (term - 1) * kSerialsInATerm);
}

Failover::Health* Failover::health_of(std::uint64_t serial) {
  if (placement_.primary && placement_.primary->serial == serial) return &primary_;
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
      return;
    case Track::kDisk:
      return on_disk(result);
    case Track::kCleanUp:
      if (result.ok && disk_) disk_->has_discarded = result.disk.has_discarded;
      return;
    case Track::kRoute:
      return on_route(result);
    case Track::kContainer:
      return on_container(result);
    case Track::kProbe:
      return on_probe(result);
  }
}

void Failover::on_probe(const Result& result) {
  Health* health = health_of(result.action.instance.serial);
  if (health == nullptr) return;
  const bool starting = health == &backup_ || !placement_.proven;
  Lane& lane = lanes_[lane_of(Verb::kProbe, result.action.instance.serial)];
  lane.not_before =
      result.action.issued + (starting ? std::min(kStartingProbeInterval, policy_.probe_interval)
                                       : policy_.probe_interval);
  if (!result.ok) {
    health->miss = result.message.empty() ? "no answer" : result.message;
    lane.problem.clear();
    return;
  }
  health->miss.clear();
  health->last_answer = now_;
  if (health == &backup_ || placement_.proven) return;
  placement_.proven = placement_.has_served = true;
  proven_at_ = now_;
  disk_.reset();
  failed_parents_ = 0;
  last_start_failure_.clear();
  if (episode_) episode_->answered = now_;
}

void Failover::on_disk(const Result& result) {
  const Action& action = result.action;
  const bool about_backup = health_of(action.instance.serial) == &backup_;
  if (!result.ok) {
    if ((action.verb == Verb::kSuper || action.verb == Verb::kSeal) && about_backup) {
      abort_speculation("aborted", result.message);
      failed_starts_.hit(now_);
      quiet_until_ = now_ + failed_starts_.delay(now_);
    }
    return;
  }
  disk_ = result.disk;
  disk_asked_ = action.issued;
  if (about_backup && action.verb == Verb::kSuper) {
    placement_.backup->generation = result.generation;
    if (stage_ == Stage::kSuper) stage_ = Stage::kSeal;
  } else if (about_backup && action.verb == Verb::kSeal) {
    if (stage_ == Stage::kSeal) stage_ = Stage::kRace;
    episode_->disk_ready = backup_.started.value_or(now_);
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
  // One that is still recovering is left to finish, like a parent.
  placement_.proven = !primary_.collapsed_early;
  placement_.has_served = true;
  if (placement_.proven) placement_.lineage = placement_.primary->generation;
  proven_at_ = disk_asked_;
  episode_->kind = "failover";
  dirty_aborts_ = failed_parents_ = 0;
  last_start_failure_.clear();
  preferred_host_.clear();
  request_.reset();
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
    disk_.reset();
  } else if (!result.ok) {
    health->start_error = result.message.empty() ? "it did not start" : result.message;
  } else {
    health->started = now_;
    if (episode_) episode_->started = now_;
  }
}

void Failover::on_route(const Result& result) {
  if (health_of(result.action.instance.serial) != &primary_) {
    lanes_[lane_of(Verb::kRoute, 0)] = {};
    return;
  }
  if (!result.ok) {
    if (exposure_ == Exposure::kRouted) exposure_ = Exposure::kReleased;
    return;
  }
  exposure_changed_ = now_;
  // With a complaint, some of the route may still lead elsewhere.
  if (result.action.verb != Verb::kRelease && result.message.empty())
    placement_.maybe_routed.clear();
  if (result.action.verb == Verb::kCut) {
    exposure_ = Exposure::kCut;
  } else if (result.action.verb == Verb::kRelease) {
    exposure_ = Exposure::kReleased;
  } else if (exposure_ >= Exposure::kReleased) {
    exposure_ = Exposure::kRouted;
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
      strays_[serial] = report.host;
  }
  for (const auto* instance : {&placement_.primary, &placement_.backup}) {
    if (!*instance || (*instance)->host != report.host) continue;
    Health& health = *health_of((*instance)->serial);
    if (!health.started || report.asked < *health.started) continue;
    const auto found = report.instances.find((*instance)->serial);
    const Sighting seen = found == report.instances.end() ? Sighting{} : found->second;
    health.ended = !seen.running;
    health.mapped = seen.mapped;
    health.replication = seen.mapped ? std::optional(seen.replication) : std::nullopt;
    health.stalled = seen.disk_stalled >= policy_.disk_timeout;
    if (&health == &primary_ && seen.held && exposure_ >= Exposure::kReleased &&
        report.asked > exposure_changed_) {
      exposure_ = Exposure::kCut;  // The driver missed the release.
    }
  }
}

std::string Failover::on_command(Time now, Command command, const std::string& host) {
  now_ = now;
  if (duty_ == Duty::kStandby) return "the other site is the active one";
  if (command == Command::kPause || command == Command::kResume) {
    placement_.paused = command == Command::kPause;
    return "";
  }
  if (placement_.paused) return "the service is paused";
  if (!placement_.primary || !placement_.proven) return "the service has not started yet";
  if (placement_.backup || request_) return "a failover is already under way";
  if (command == Command::kSwitchover && !primary_failure().empty()) {
    return "the primary is failing, so it cannot be stopped cleanly";
  }
  if (host == placement_.primary->host) return "the primary is already on " + host;
  const auto choice = hosts_.pick([&](const std::string& name) {
    return (host.empty() || name == host) && is_free(name, true);
  });
  if (!choice) return host.empty() ? "no other host can run it" : host + " cannot run it now";
  request_ = Request{command, choice->name};
  preferred_host_ = choice->name;
  return "";
}

}  // namespace specreds::failover
