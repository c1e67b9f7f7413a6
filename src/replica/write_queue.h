// Writes that wait for room in a stream. No read or reply can depend on them yet.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <optional>

#include "replica/batch.h"

namespace specreds::replica {

/// Gets 0 or a negative errno.
using WriteDone = std::function<void(int)>;

/// Small writes and large ones get the same share of the bytes, so a commit does not wait for all
/// of a bulk load. Writes that overlap keep their order.
class WriteQueue {
 public:
  struct Piece {
    Write write;
    WriteDone done;  ///< Empty unless this is a write's last piece.
  };

  void add(Write write, WriteDone done);
  [[nodiscard]] bool empty() const { return lanes_[0].empty() && lanes_[1].empty(); }
  /// The next write, or about the first `most` bytes of it. The queue must not be empty.
  Piece take(std::uint64_t most);
  /// The next small write, out of turn, if there is one that may go.
  std::optional<Piece> take_small();

 private:
  struct Waiting {
    Piece rest;
    std::uint64_t number = 0;
  };
  [[nodiscard]] bool may_go(std::size_t lane) const;

  std::array<std::deque<Waiting>, 2> lanes_;  // Small, large.
  std::int64_t small_ahead_bytes_ = 0;
  std::uint64_t added_ = 0;
};

}  // namespace specreds::replica
