#include "replica/write_queue.h"

#include <algorithm>

namespace specreds::replica {
namespace {

/// Writes are split only at multiples of this, so no database's page is torn that was not before.
constexpr std::uint64_t kSmallBytes = 64U << 10;
/// So that there is a limit to the zeroings that go out of turn.
constexpr std::uint64_t kLeastCost = 512;

}  // namespace

void WriteQueue::add(Write write, WriteDone done) {
  const bool is_large = write.data.length() >= kSmallBytes;
  lanes_.at(is_large).push_back({{std::move(write), std::move(done)}, added_++});
}

bool WriteQueue::may_go(std::size_t lane) const {
  if (lanes_.at(lane).empty()) return false;
  const Waiting& first = lanes_.at(lane).front();
  for (const Waiting& other : lanes_.at(1 - lane)) {
    if (other.number > first.number) break;
    const Write& earlier = other.rest.write;
    if (earlier.offset < first.rest.write.end() && first.rest.write.offset < earlier.end())
      return false;
  }
  return true;
}

std::optional<WriteQueue::Piece> WriteQueue::take_small() {
  if (!may_go(0) || small_ahead_bytes_ > static_cast<std::int64_t>(kSmallBytes))
    return std::nullopt;
  Piece piece = std::move(lanes_[0].front().rest);
  lanes_[0].pop_front();
  small_ahead_bytes_ += static_cast<std::int64_t>(piece.write.data.length() + kLeastCost);
  return piece;
}

WriteQueue::Piece WriteQueue::take(std::uint64_t most) {
  // The older of the two that come next may always go.
  const std::size_t due = small_ahead_bytes_ > 0 ? 1 : 0;
  const std::size_t lane = may_go(due) ? due : 1 - due;
  Write& rest = lanes_.at(lane).front().rest.write;
  const std::uint64_t bytes =
      std::clamp(most / kSmallBytes * kSmallBytes, kSmallBytes, kMaxWriteBytes);
  Piece piece;
  if (rest.data.length() > bytes) {
    piece.write = rest.part(rest.offset, rest.offset + bytes);
    rest = rest.part(rest.offset + bytes, rest.end());
  } else {
    piece = std::move(lanes_.at(lane).front().rest);
    lanes_.at(lane).pop_front();
  }
  const auto cost = static_cast<std::int64_t>(piece.write.data.length()) + 1;
  // A lane that is empty earns nothing meanwhile.
  small_ahead_bytes_ = lane != due ? 0 : small_ahead_bytes_ + (lane == 0 ? cost : -cost);
  return piece;
}

}  // namespace specreds::replica
