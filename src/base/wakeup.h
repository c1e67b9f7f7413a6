#pragma once

#include <utility>

#include "base/mutex.h"
#include "base/wait.h"

namespace specreds {

/// Tells one thread that there may be work for it.
class Wakeup {
 public:
  void raise() {
    const MutexLock lock(mutex_);
    raised_ = true;
    changed_.notify_one();
  }
  /// Whether it was raised since the last wait or the last call of this.
  bool take() {
    const MutexLock lock(mutex_);
    return std::exchange(raised_, false);
  }
  /// Returns at once if it was raised since the last wait.
  void wait(Clock::duration limit) {
    MutexLock lock(mutex_);
    changed_.wait_for(lock, limit,
                      [&]() REQUIRES(mutex_) { return std::exchange(raised_, false); });
  }

 private:
  Mutex mutex_;
  std::condition_variable changed_;
  bool raised_ GUARDED_BY(mutex_) = false;
};

}  // namespace specreds
