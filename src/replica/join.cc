#include "replica/join.h"

#include <cerrno>

namespace specreds::replica {
namespace {

Step await_leader() {
  return Step::refuse(EAGAIN, "it has not applied its log; is a monitor leading there?");
}

}  // namespace

LogState state_to_claim(const LogHeader& found, CommitMode mode, std::uint64_t nonce) {
  LogState state = found.state;
  ++state.epoch;
  if (!found.in_use) state.stream = nonce;
  if (is_remote(mode) && state.pair == 0) state.pair = nonce;
  if (state.protection == Protection::kProtected && !(is_remote(mode) && found.in_use)) {
    state.protection = Protection::kExposed;
  }
  return state;
}

Step Join::next(const LogHeader& replica, std::uint64_t snapshot) {
  if (phase_ == Phase::kLooking) return look(replica);
  if (replica.state != expected_) return Step::refuse(ECANCELED, "its log has changed");
  switch (phase_) {
    case Phase::kFinding:
      // The snapshot was found before this change, and is removed after it. So a writer that is
      // late cannot remove the snapshot of a copy that a later one has begun.
      old_snapshot_ = snapshot;
      expected_.leaving = replica.is(SiteRole::kStandby);
      expected_.copy = nonce_;
      phase_ = Phase::kMarking;
      return Step::set_state(0, expected_);
    case Phase::kMarking:
      if (replica.tail != replica.head) return await_leader();  // An append got in first.
      phase_ = Phase::kRemoving;
      if (old_snapshot_ != 0)
        return {.kind = Step::Kind::kRemoveSnapshot, .snapshot = old_snapshot_};
      [[fallthrough]];
    case Phase::kRemoving:
      phase_ = Phase::kTaking;
      return {Step::Kind::kTakeSnapshot};
    case Phase::kTaking:
      return give_up_content(snapshot);
    default:
      return restart();
  }
}

Step Join::look(const LogHeader& replica) {
  expected_ = replica.state;
  if (!replica.exists()) {
    give_up_content(0);
    return restart();
  }
  const LogState& theirs = replica.state;
  const bool is_same_term = theirs.term == mine_.term;
  if (theirs.pair != mine_.pair || (is_same_term && theirs.role != SiteRole::kStandby)) {
    return Step::refuse(EEXIST, "its image is not a standby of this disk");
  }
  if (theirs.term > mine_.term) return Step::refuse(ESTALE, "it has been promoted");
  if (is_same_term && theirs.epoch > mine_.epoch)
    return Step::refuse(ESTALE, "it has a later writer");
  if (theirs.claim != 0) return Step::refuse(EAGAIN, "it is being promoted");

  if (is_same_term && theirs.stream == mine_.stream && !theirs.leaving) {
    if (replica.head > stream_.progress().logged) {
      return Step::refuse(EAGAIN, "it has writes that this host has not heard back about");
    }
    if (stream_.follow(replica.head)) {
      if (theirs.epoch == mine_.epoch) return {};
      Step step = Step::set_state(0, theirs);
      step.state.epoch = mine_.epoch;
      step.is_last = true;
      return step;
    }
  }
  stream_.set_replica(ReplicaIs::kBehind);
  if (replica.is(SiteRole::kStandby) && !theirs.whole_from) return give_up_content(theirs.snapshot);
  if (!replica.is(SiteRole::kStandby) && !replica.is(SiteRole::kDeposed)) return await_leader();
  // Its image may be torn until its log is applied, and a member's may wait for the others for
  // ever.
  if (replica.tail != replica.head) {
    if (!in_group_ || theirs.leaving || !replica.is(SiteRole::kStandby)) return await_leader();
    Step step = Step::set_state(0, theirs);
    step.state.leaving = true;
    return step;
  }
  phase_ = Phase::kFinding;
  return {Step::Kind::kFindSnapshot};
}

/// From here on it can be neither promoted nor appended to. The stream comes with the new
/// positions, so that nothing which was read under the old ones can be trimmed.
Step Join::give_up_content(std::optional<std::uint64_t> snapshot) {
  expected_ = {mine_.pair, mine_.term, SiteRole::kStandby, mine_.epoch};
  expected_.copy = nonce_;
  expected_.snapshot = snapshot;
  phase_ = Phase::kRestarting;
  return Step::set_state(0, expected_);
}

Step Join::restart() {
  Step step{Step::Kind::kRewrite, 0, expected_, stream_.restart_replica()};
  step.state.stream = mine_.stream;
  step.is_last = true;
  return step;
}

}  // namespace specreds::replica
