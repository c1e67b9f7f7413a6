#include <algorithm>
#include <array>

#include "failover/failover.h"

namespace specreds::failover {
namespace {

constexpr Duration kInspectWhileRacing{100};
constexpr Duration kInspectWhileUnsettled{500};
constexpr Duration kInspectWhileSettled{10'000};
constexpr Duration kExamineOften{5000};
constexpr Duration kExamineSeldom{60'000};
/// A host that comes back reports its own again.
constexpr std::size_t kMaxStrays = 64;

}  // namespace

const char* name_of(Verb verb) {
  constexpr std::array kNames{"save",   "inspect",  "super",        "seal",    "promote",
                              "abort",  "clean-up", "test of Ceph", "start",   "confirm",
                              "stop",   "remove",   "probe",        "consult", "examine",
                              "detain", "cut",      "release",      "route",   "record"};
  return kNames.at(static_cast<std::size_t>(verb));
}

std::vector<Action> Failover::advance(Time now) {
  now_ = now;
  wakeup_ = Time::max();
  decide();
  if (!is_saved()) {
    if (Action* save = issue(Verb::kSave)) {
      save->placement = placement_;
      saved_.reset();
    }
  }
  act_on_disk();
  act_on_route();
  act_on_containers();
  act_on_doubts();
  for (Episode& episode : std::exchange(unrecorded_, {})) {
    actions_.push_back({.verb = Verb::kRecord, .issued = now, .episode = std::move(episode)});
  }

  while (strays_.size() > kMaxStrays) strays_.erase(strays_.begin());
  std::erase_if(lanes_, [&](const auto& entry) {
    const std::uint64_t serial = entry.first.second;
    if (entry.second.busy || serial == 0 || health_of(serial) != nullptr) return false;
    const auto stray = strays_.find(serial);
    return entry.first.first != Track::kContainer || stray == strays_.end() ||
           !hosts_.is_up(stray->second.host);
  });
  return std::exchange(actions_, {});
}

void Failover::act_on_disk() {
  const auto& backup = placement_.backup;
  if (backup && stage_ != Stage::kRace) {
    // Nothing happens to the disk that the next leader would not know to look for.
    if (stage_ == Stage::kSuper && is_saved()) {
      if (Action* super = issue(Verb::kSuper, *backup)) super->is_final = is_final_;
    }
    if (stage_ == Stage::kSeal) issue(Verb::kSeal, *backup);
    if (stage_ == Stage::kPromote) issue(Verb::kPromote, *backup);
    if (stage_ == Stage::kAbort && backup->generation != 0) issue(Verb::kAbort, *backup);
    return;
  }
  if (duty_ != Duty::kActive && !placement_.primary && !backup) return;
  // It may be left from a Super whose outcome was unknown, and would hold up a fold for ever.
  if (!backup && disk_ && disk_->open_generation != 0 && !placement_.paused) {
    issue(Verb::kAbort, {.generation = disk_->open_generation});
    return;
  }
  const bool needs_disk = !placement_.primary || request_ || !primary_failure().empty();
  Duration interval = kInspectWhileSettled;
  if (needs_disk || (disk_ && disk_->folding)) interval = kInspectWhileUnsettled;
  if (backup) interval = kInspectWhileRacing;
  if (!disk_ || reached(disk_asked_ + interval)) issue(Verb::kInspect);
  if (disk_ && disk_->has_discarded) issue(Verb::kCleanUp);
}

bool Failover::is_ousting() {
  if (!placement_.proven) return false;
  if (placement_.backup) return is_final_ && stage_ != Stage::kAbort;
  if (!request_ || request_->command == Command::kFailover || is_examining_before_move() ||
      !hosts_.is_up(placement_.primary->host)) {
    return false;
  }
  return !request_->stopped || !reached(*request_->stopped + kWaitAfterStop);
}

void Failover::act_on_route() {
  // An application that is stopping, or has lost its disk, answers new clients with errors.
  if (exposure_ >= Exposure::kDetained && is_ousting()) {
    if (exposure_ == Exposure::kRouted && is_saved()) issue(Verb::kDetain, *placement_.primary);
    return;
  }
  // While a collapse is undecided, it is not known who the primary is.
  const bool undecided = placement_.backup && stage_ >= Stage::kPromote;
  if (!placement_.proven || !disk_ || undecided || is_deposed()) return;
  const Instance& primary = *placement_.primary;
  // A parent is not held. But entrypoints seldom sync the settings that they make at a first start,
  // and a backup that lacked those could not serve what clients had written meanwhile.
  if (exposure_ == Exposure::kCut && primary.generation == 0 && primary.serial != founder_)
    exposure_ = Exposure::kReleased;
  if (exposure_ == Exposure::kNone) {
    issue(Verb::kCut, primary);
  } else if (exposure_ == Exposure::kCut) {
    issue(Verb::kRelease, primary);
  } else if (saved_as_proven_ != primary.serial) {
    return;  // The next leader must know that clients may be led to this host, and put no backup
             // there.
  } else if (exposure_ != Exposure::kRouted ||
             reached(exposure_changed_ + policy_.route_interval)) {
    issue(Verb::kRoute, primary);
  }
}

void Failover::act_on_containers() {
  const auto& primary = placement_.primary;
  if (primary && primary_.started) issue(Verb::kProbe, *primary);
  const bool racing = placement_.backup && (stage_ == Stage::kSeal || stage_ == Stage::kRace);
  if (racing && backup_.started) issue(Verb::kProbe, *placement_.backup);
  const bool guessing = guess_ && (!placement_.backup || stage_ != Stage::kAbort);
  if (guessing && backup_.started) issue(Verb::kProbe, guess_->instance);

  // Its mount or its container may be waiting for the verdict, and so could not be removed. One try
  // is enough, since a disk gives its guess up by itself in the end.
  if (const auto dropped = std::exchange(guess_to_call_off_, std::nullopt))
    issue(Verb::kConfirm, *dropped);

  // The next leader must know of every instance that starts, and want none that is removed.
  if (!is_saved()) return;
  auto start = [&](const Instance& instance, const Health& health) {
    if (health.started || !health.start_error.empty()) return;
    if (Action* action = issue(Verb::kStart, instance)) {
      action->image = placement_.image;
      action->is_guess = is_guess(instance.serial);
    }
  };
  if (primary) start(*primary, primary_);
  if (racing) start(*placement_.backup, backup_);
  if (guessing) start(guess_->instance, backup_);
  // Like a start, it waits for the seal on the host, where that is seen first.
  if (guessing && racing) issue(Verb::kConfirm, *placement_.backup);
  if (primary && !placement_.backup && request_ && request_->command != Command::kFailover &&
      !request_->stopped && !is_examining_before_move() &&
      !(exposure_ == Exposure::kRouted && is_ousting())) {
    issue(Verb::kStop, *primary);
  }
  for (const auto& [serial, stray] : strays_) {
    if (!hosts_.is_up(stray.host)) continue;
    if (Action* remove = issue(Verb::kRemove, {serial, stray.host}))
      remove->never_served = stray.never_served;
  }
}

void Failover::act_on_doubts() {
  if (primary_.waiting_since || backup_.waiting_since || !ceph_problem_.empty()) {
    issue(Verb::kTestCeph);
  }
  reached(ceph_doubted_until_);
  if (!placement_.proven) return;
  const Instance& primary = *placement_.primary;
  if (suspicion_.needs_opinion()) issue(Verb::kConsult, primary);

  // The older an instance is, the less likely it is to begin writing somewhere new.
  const Time last = primary_.examined.value_or(Time());
  const Time::duration age = primary_.files_outside.empty() ? last - proven_at_ : Duration(0);
  const bool due = !request_ && !suspicion_.is_missing() && !primary_.ended &&
                   hosts_.is_up(primary.host) &&
                   reached(last + std::clamp<Time::duration>(age, kExamineOften, kExamineSeldom));
  if (!due && !is_examining_before_move()) return;
  if (Action* examine = issue(Verb::kExamine, primary); examine != nullptr && primary_.examined)
    examine->image = placement_.image;
}

Action* Failover::issue(Verb verb, const Instance& instance) {
  Lane& lane = lanes_[lane_of(verb, instance.serial)];
  if (lane.busy || !reached(lane.not_before)) return nullptr;
  lane.busy = verb;
  lane.since = now_;
  // A probe that goes out a little late does not move the ones after it.
  const bool on_schedule = verb == Verb::kProbe && now_ < lane.not_before + policy_.probe_interval;
  return &actions_.emplace_back(Action{.verb = verb,
                                       .issued = on_schedule ? lane.not_before : now_,
                                       .instance = instance,
                                       .disk_id = placement_.disk_id});
}

Failover::LaneKey Failover::lane_of(Verb verb, std::uint64_t serial) {
  switch (verb) {
    case Verb::kSave:
    case Verb::kRecord:
      return {Track::kSave, 0};
    case Verb::kInspect:
    case Verb::kSuper:
    case Verb::kSeal:
    case Verb::kPromote:
    case Verb::kAbort:
      return {Track::kDisk, 0};
    case Verb::kCleanUp:
      return {Track::kCleanUp, 0};
    case Verb::kTestCeph:
      return {Track::kCeph, 0};
    case Verb::kConfirm:
      return {Track::kConfirm, serial};
    case Verb::kConsult:
      return {Track::kConsult, serial};
    case Verb::kExamine:
      return {Track::kExamine, serial};
    case Verb::kDetain:
    case Verb::kCut:
    case Verb::kRelease:
    case Verb::kRoute:
      return {Track::kRoute, 0};
    case Verb::kStart:
    case Verb::kStop:
    case Verb::kRemove:
      return {Track::kContainer, serial};
    case Verb::kProbe:
      break;
  }
  return {Track::kProbe, serial};
}

bool Failover::reached(Time time) {
  if (time > now_) wakeup_ = std::min(wakeup_, time);
  return time <= now_;
}

}  // namespace specreds::failover
