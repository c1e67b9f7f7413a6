// A mutex whose use clang checks, in tools/lint. Each field says which one guards it.
#pragma once

#include <mutex>

#ifdef __clang__
#define SPECREDS_LOCKING(...) __attribute__((__VA_ARGS__))
#else
#define SPECREDS_LOCKING(...)
#endif

#define GUARDED_BY(mutex) SPECREDS_LOCKING(guarded_by(mutex))
/// For a function or a lambda that is called with the mutex held.
#define REQUIRES(mutex) SPECREDS_LOCKING(requires_capability(mutex))
/// The same, if it returns without it.
#define RELEASES(mutex) SPECREDS_LOCKING(release_capability(mutex))

namespace specreds {

class SPECREDS_LOCKING(capability("mutex")) Mutex : public std::mutex {};

/// A std::unique_lock, so it works with a std::condition_variable.
class SPECREDS_LOCKING(scoped_lockable) MutexLock : public std::unique_lock<std::mutex> {
 public:
  explicit MutexLock(Mutex& mutex) SPECREDS_LOCKING(acquire_capability(mutex))
      : unique_lock(mutex) {}
  /// Ask owns_lock() before anything else.
  MutexLock(Mutex& mutex, std::try_to_lock_t trying) SPECREDS_LOCKING(acquire_capability(mutex))
      : unique_lock(mutex, trying) {}
  ~MutexLock() SPECREDS_LOCKING(release_capability()) = default;

  void lock() SPECREDS_LOCKING(acquire_capability()) { unique_lock::lock(); }
  void unlock() SPECREDS_LOCKING(release_capability()) { unique_lock::unlock(); }

  // For a lock that was passed in, whose mutex clang cannot know.
  void lock([[maybe_unused]] Mutex& mutex)
      SPECREDS_LOCKING(acquire_capability(mutex), no_thread_safety_analysis) {
    unique_lock::lock();
  }
  void unlock([[maybe_unused]] Mutex& mutex)
      SPECREDS_LOCKING(release_capability(mutex), no_thread_safety_analysis) {
    unique_lock::unlock();
  }
};

}  // namespace specreds
