// How a disk's writer takes up its own log, and then the one at the other site.
#pragma once

#include "replica/step.h"
#include "replica/stream.h"

namespace specreds::replica {

/// The record with which a new writer replaces the one that it found.
LogState state_to_claim(const LogHeader& found, CommitMode mode, std::uint64_t nonce);

/// One attempt to make the replica follow a stream. Any error ends it.
///
///   it has a prefix of this stream ------------------------------------> follow it, whole or not
///   it is some other whole disk -> leave -> snapshot --.
///   it is of no use ------------------------------------'-> not whole -> restart its log
///
/// A refusal with ESTALE means that the disk has a later writer, and one with EAGAIN that the other
/// site's leader has something to do first.
class Join {
 public:
  Join(Stream& stream, const LogState& mine, bool in_group, std::uint64_t nonce)
      : stream_(stream), mine_(mine), in_group_(in_group), nonce_(nonce) {}

  /// `snapshot` is what the last step found or took, if it was about a snapshot; 0 is none.
  Step next(const LogHeader& replica, std::uint64_t snapshot);

 private:
  enum class Phase { kLooking, kFinding, kMarking, kRemoving, kTaking, kRestarting };

  Step look(const LogHeader& replica);
  Step give_up_content(std::optional<std::uint64_t> snapshot);
  Step restart();

  Stream& stream_;
  const LogState mine_;
  const bool in_group_;
  const std::uint64_t nonce_;
  Phase phase_ = Phase::kLooking;
  LogState expected_;
  std::uint64_t old_snapshot_ = 0;
};

}  // namespace specreds::replica
