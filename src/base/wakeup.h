#pragma once

#include <utility>

#include "base/wait.h"

namespace specreds {

/// Tells one thread that there may be work for it.
class Wakeup {
 public:
  void raise() {
    const std::lock_guard lock(mutex_);
    raised_ = true;
    changed_.notify_one();
  }
  /// Whether it was raised since the last wait or the last call of this.
  bool take() {
    const std::lock_guard lock(mutex_);
    return std::exchange(raised_, false);
  }
  /// Returns at once if it was raised since the last wait.
  void wait(Clock::duration limit) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, limit, [&] { return std::exchange(raised_, false); });
  }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  bool raised_ = false;
};

}  // namespace specreds
