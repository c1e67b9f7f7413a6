// How fast a fold may go, beside the requests of the disk's user.
#pragma once

#include <chrono>
#include <cmath>
#include <cstddef>

namespace specreds {

/// An idle disk folds at full speed. A busy one folds one object at a time, and rests after each:
/// the longer, the more of the time its user spends waiting for the disk.
class FoldPacer {
 public:
  using Time = std::chrono::steady_clock::time_point;

  /// Whether the user has any request in flight from now on.
  void set_busy(Time now, bool busy) {
    share_ = busy_share(now);
    busy_ = busy;
    changed_ = now;
  }

  void note_object(Time began, Time ended) {
    worked_ = ended - began;
    rest_began_ = ended;
  }

  [[nodiscard]] bool may_start(Time now, std::size_t in_flight) const {
    if (!busy_ && now - changed_ >= kIdle) return in_flight < kWidthWhenIdle;
    const double share = busy_share(now);
    return in_flight == 0 && now - rest_began_ >= worked_ * kLongestRest * share * share;
  }

 private:
  using Seconds = std::chrono::duration<double>;
  static constexpr std::size_t kWidthWhenIdle = 8;
  static constexpr Seconds kIdle{0.05};
  static constexpr Seconds kMemory{0.5};
  /// Times the work. Even if the fold then stopped everything else, it would cost under 8%.
  static constexpr double kLongestRest = 12;

  [[nodiscard]] double busy_share(Time now) const {
    const double kept = std::exp(-Seconds(now - changed_) / kMemory);
    return share_ * kept + (busy_ ? 1 - kept : 0);
  }

  bool busy_ = false;
  double share_ = 0;
  Time changed_;
  Time rest_began_;
  Seconds worked_{0};
};

}  // namespace specreds
