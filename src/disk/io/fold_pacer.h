// How fast a fold may go, beside the requests of the disk's user.
#pragma once

#include <algorithm>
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
    worked_ = std::min<Seconds>(ended - began, kLongestWork);
    rest_began_ = ended;
  }

  [[nodiscard]] bool may_start(Time now, std::size_t in_flight, std::size_t generations = 1) const {
    // Only so many may be stacked, so a fold must not fall behind the failovers.
    if (generations > 1 || (!busy_ && now - changed_ >= kIdle)) return in_flight < kFullWidth;
    const double share = busy_share(now);
    return in_flight == 0 && now - rest_began_ >= worked_ * kLongestRest * share * share;
  }

 private:
  using Seconds = std::chrono::duration<double>;
  static constexpr std::size_t kFullWidth = 8;
  static constexpr Seconds kIdle{0.05};
  /// An object that took longer was waiting for a failed OSD.
  static constexpr Seconds kLongestWork{0.25};
  static constexpr Seconds kMemory{0.5};
  /// Times the work, most of which is spent queueing behind the user's requests.
  static constexpr double kLongestRest = 2.5;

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
