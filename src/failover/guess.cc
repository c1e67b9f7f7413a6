// Starting a backup before the fence.
//
//   silent host -> guess -- a probe is missed --> the backup: Super -> Seal -> Confirm -> race
//                    |                                                            |
//                    '-- the primary answers --> removed           Abort <--------' wrong
//
// A guess touches neither the tracker nor the primary, so it can begin on weak evidence. It changes
// nothing about when a primary is fenced or replaced. Only its serial is saved, so the next leader
// takes it for a stray.
#include "failover/failover.h"

namespace specreds::failover {
namespace {

/// Less than a disk waits for its generation.
constexpr Duration kLongestGuess{8000};
/// After one that came to nothing.
constexpr Duration kPauseAfterGuess{5000};

}  // namespace

bool Failover::may_guess() const {
  return policy_.starts_early && placement_.proven && exposure_ == Exposure::kRouted &&
         duty_ == Duty::kActive && !placement_.paused && !request_ &&
         placement_.data_outside.empty() && ceph_problem_.empty() && !primary_.ended;
}

bool Failover::on_silence(Time now, const std::string& host) {
  now_ = now;
  // A guess reads no overlay. With rare probes, none would be missed in its lifetime.
  if (!may_guess() || placement_.primary->host != host || guess_ || placement_.backup || !disk_ ||
      disk_->folding || suspicion_.is_missing() || 2 * policy_.probe_interval > kLongestGuess ||
      now < std::max(no_guess_until_, quiet_until_)) {
    return false;
  }
  const auto choice = pick_host(true);
  if (!choice || !hosts_.can_guess(choice->name)) return false;
  guess_ = Guess{new_instance(*choice), now};
  return true;
}

bool Failover::is_guess(std::uint64_t serial) const {
  return guess_ && guess_->instance.serial == serial;
}

void Failover::tend_guess() {
  // An answer that was on its way when the host fell silent shows nothing.
  const bool primary_lives = suspicion_.is_vouched_for() ||
                             (!suspicion_.is_missing() && suspicion_.last_probed() > guess_->began);
  if (!may_guess() || primary_lives || reached(guess_->began + kLongestGuess) ||
      !start_trouble(guess_->instance, backup_).empty()) {
    drop_guess();
  }
}

void Failover::adopt_guess(const std::string& cause) {
  begin_episode("failover", cause);
  placement_.backup = guess_->instance;
  episode_->is_early = true;
  episode_->noticed = guess_->began;
  episode_->started = backup_.started;
}

void Failover::drop_guess() {
  const Instance old = std::exchange(guess_, std::nullopt)->instance;
  guess_to_call_off_ = old;
  strays_[old.serial] = {old.host, true};
  strays_since_ = now_;
  backup_ = {};
  no_guess_until_ = now_ + kPauseAfterGuess;
}

}  // namespace specreds::failover
