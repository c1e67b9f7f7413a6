// What the decisions in this directory ask for. None of them does any I/O. Their caller reads the
// logs, asks for the next step, performs it, and reads again. So each can stop anywhere, and anyone
// can carry on. A change applies only if the log's record is still the one that was read.
#pragma once

#include <algorithm>

#include "replica/log_state.h"

namespace specreds::replica {

inline constexpr const char* kLastWholeSnapshot = "specreds-before-copy";

/// One disk's log at one site.
struct Member {
  std::string image;
  LogHeader header;  ///< Empty if there is no such image or log.
  /// The batches from its tail to its head. Only a replica in a group of several needs them.
  BatchList backlog;
  std::uint64_t found_snapshot = 0;  ///< The id of kLastWholeSnapshot. Only force needs it.
  bool superseded = false;           ///< The other site is known to have a later term.
};

/// The disks that change site together, in order of name. A service in no group is a group of one.
/// The first member decides a promotion, so its header must be read after the others'.
using Group = std::vector<Member>;

struct Step {
  enum class Kind {
    kDone,
    kRefuse,    ///< With `code` and `reason`.
    kSetState,  ///< To `state`.
    kRewrite,  ///< As kSetState, and the log becomes empty at `position`. The head must be as read.
    kApply,    ///< Write the batches before `position` to the image, and then trim them.
    kRollBack,  ///< Roll the image back to its snapshot, and then do as kRewrite.
    kShip,      ///< Append what the source's log has and the replica's lacks, as far as it fits.
    kFindSnapshot,
    kRemoveSnapshot,  ///< The one with the id `snapshot`.
    kTakeSnapshot,
  };

  Kind kind = Kind::kDone;
  std::size_t member = 0;
  LogState state;
  Position position = 0;
  std::uint64_t snapshot = 0;
  bool at_source = false;  ///< In a hand-over: the log is that of the site which hands over.
  bool is_last = false;    ///< Once it has succeeded, there is nothing more to ask.
  int code = 0;
  std::string reason;

  static Step set_state(std::size_t member, const LogState& state) {
    return {Kind::kSetState, member, state};
  }
  static Step refuse(int code, std::string reason) {
    return {.kind = Kind::kRefuse, .code = code, .reason = std::move(reason)};
  }
};

inline bool any_is(const Group& group, SiteRole role) {
  return std::any_of(group.begin(), group.end(), [&](auto& one) { return one.header.is(role); });
}

}  // namespace specreds::replica
