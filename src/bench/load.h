// A disk that is kept busy.
#pragma once

#include <condition_variable>
#include <random>

#include "base/mutex.h"
#include "bench/target.h"

namespace specreds::bench {

/// Keeps `depth` random 4 KiB writes in flight within the first `bytes` of the target.
class Load {
 public:
  Load(Target& target, std::uint64_t bytes, unsigned depth);
  ~Load() { wait_for_end(); }
  Load(const Load&) = delete;
  Load& operator=(const Load&) = delete;

  /// Returns once that many more have completed.
  void wait_for(std::size_t writes);
  /// Returns when each write completed. Throws if any failed.
  std::vector<Clock::time_point> stop();

 private:
  void send();
  void wait_for_end();

  Target& target_;
  std::uint64_t blocks_;
  Mutex mutex_;
  std::condition_variable changed_;
  std::mt19937_64 random_ GUARDED_BY(mutex_);
  std::vector<Clock::time_point> completed_ GUARDED_BY(mutex_);
  unsigned in_flight_ GUARDED_BY(mutex_);
  bool stopping_ GUARDED_BY(mutex_) = false;
  int error_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::bench
