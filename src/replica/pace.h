#pragma once

#include <deque>

#include "base/wait.h"

namespace specreds::replica {

/// How much has got through something in the last half second. With no more than that under way,
/// the next byte waits about half a second, whatever the rate. And while the delay is shorter, the
/// amount doubles with each round trip.
class Pace {
 public:
  void add(std::uint64_t bytes, Clock::time_point now) {
    if (slots_.empty() || now >= slots_.back().first + kSlot) slots_.emplace_back(now, 0);
    slots_.back().second += bytes;
    total_ += bytes;
    forget_before(now - kHorizon);
  }
  std::uint64_t window(Clock::time_point now, std::uint64_t least, std::uint64_t most) {
    forget_before(now - kHorizon);
    return std::clamp(total_, least, most);
  }

 private:
  static constexpr auto kHorizon = 500ms;
  static constexpr auto kSlot = 20ms;

  void forget_before(Clock::time_point moment) {
    for (; !slots_.empty() && slots_.front().first < moment; slots_.pop_front()) {
      total_ -= slots_.front().second;
    }
  }

  std::deque<std::pair<Clock::time_point, std::uint64_t>> slots_;
  std::uint64_t total_ = 0;
};

}  // namespace specreds::replica
