// What a site's leader does to a group's logs at its own site.
#pragma once

#include "base/wait.h"
#include "replica/step.h"

namespace specreds::replica {

/// Whether the leader must be its image's writer. Fence the last one before reading the logs.
bool needs_writer(const Member& member);

/// Deposes what is superseded, applies the replicas' logs, and finishes a promotion.
class Tending {
 public:
  explicit Tending(std::uint64_t nonce) : nonce_(nonce) {}

  /// The leader must give up an image before a step makes its log active.
  Step next(const Group& group, Clock::time_point now);

 private:
  Step activate(const Group& group) const;
  Step expire_claims(const Group& group, Clock::time_point now);
  Step apply(const Group& group, Clock::time_point now);

  std::uint64_t nonce_;
  std::optional<Clock::time_point> claimed_since_;
  std::vector<Clock::time_point> next_round_;
  std::size_t last_applied_ = 0;
};

}  // namespace specreds::replica
