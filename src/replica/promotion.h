// Moving a group to the other site. The standby's leader finishes it; see tending.h.
//
// A group is promoted as a whole or not at all, though the active site may begin a new copy of any
// member at any moment. So its logs are first claimed, which keeps the active site from changing
// them. One change to the first member's record then decides: it is promoted, or loses its claim.
#pragma once

#include "replica/step.h"

namespace specreds::replica {

/// Why the replicas are not whole and consistent with each other, or "".
std::string objection_to(const Group& replicas);

/// Whether some member has never been whole here, so that not even force can promote the group.
bool never_had_all(const Group& replicas);

/// The next step that takes back a claim which has not been decided, or kDone.
Step withdraw_claims(const Group& replicas, std::uint64_t nonce);

/// The next step that makes all members follow one that is being promoted, or kDone.
Step spread_promotion(const Group& replicas);

/// Fences the other site, and needs nothing from it.
class Promotion {
 public:
  /// With `force`, a deposed log is taken as it is, and a replica in the middle of a copy goes back
  /// to its snapshot. `nonce` is random, as everywhere in this directory.
  Promotion(bool force, std::uint64_t nonce) : force_(force), nonce_(nonce) {}

  Step next(const Group& replicas);
  /// Whether the step that decides it has taken effect.
  [[nodiscard]] bool is_decided(const Group& replicas) const;

 private:
  bool force_;
  std::uint64_t nonce_;
  std::uint64_t term_ = 0;
};

/// First stops the active site's logs and ships what is left, so that no mode loses a write. If the
/// replicas turn out not to continue those logs, the active site stays active.
class HandOver {
 public:
  explicit HandOver(std::uint64_t nonce) : nonce_(nonce), promotion_(false, nonce) {}

  /// Read the sources first.
  Step next(const Group& sources, const Group& replicas);

 private:
  Step undo(const Group& sources, const Group& replicas, std::string objection) const;

  std::uint64_t nonce_;
  Promotion promotion_;
  std::vector<bool> stopped_;  // By this hand-over, which fences an earlier one's undoing.
};

/// Whether a hand-over stopped this site, and has got no further.
bool is_unfinished_hand_over(const LogHeader& own, const LogHeader& other);

}  // namespace specreds::replica
