// Counting the requests that a thread has under way.
#pragma once

#include "base/mutex.h"
#include "base/wakeup.h"
#include "ceph/sequencer.h"

namespace specreds::commit {

/// Destroying it waits for them all, so declare it after whatever their callbacks use.
class InFlight {
 public:
  explicit InFlight(Wakeup* wakeup = nullptr) : wakeup_(wakeup) {}
  ~InFlight() { wait_for_fewer_than(1); }
  InFlight(const InFlight&) = delete;
  InFlight& operator=(const InFlight&) = delete;

  /// The callback for one more request.
  Done add(std::function<void()> on_success = {}) {
    const MutexLock lock(mutex_);
    ++count_;
    return [this, on_success = std::move(on_success)](int result) {
      if (result == 0 && on_success) on_success();
      const MutexLock ending(mutex_);
      if (error_ == 0) error_ = result;
      --count_;
      changed_.notify_all();
      if (wakeup_ != nullptr) wakeup_->raise();
    };
  }

  /// Returns the first error so far, or 0. It waits as long as the requests themselves may.
  int wait_for_fewer_than(std::size_t limit) {
    MutexLock lock(mutex_);
    changed_.wait(lock, [&]() REQUIRES(mutex_) { return count_ < limit; });
    return error_;
  }
  int error() { return wait_for_fewer_than(SIZE_MAX); }
  std::size_t count() {
    const MutexLock lock(mutex_);
    return count_;
  }

 private:
  Wakeup* wakeup_;
  Mutex mutex_;
  std::condition_variable changed_;
  std::size_t count_ GUARDED_BY(mutex_) = 0;
  int error_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::commit
