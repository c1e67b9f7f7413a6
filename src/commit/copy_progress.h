#pragma once

#include <deque>

#include "base/mutex.h"
#include "base/replication.h"
#include "commit/write_log.h"

namespace specreds::commit {

/// How far a copy has got, and how long the rest will take. Where the image's object map can tell,
/// only data counts, and not the holes between. Any thread may use it.
class CopyProgress {
 public:
  /// It blocks, and throws Error. Positions are offsets in the image.
  void begin(WriteLog& source, std::uint64_t image_bytes, std::uint64_t position);
  void reach(std::uint64_t position);
  /// Adds copied_percent and copy_seconds_left.
  void describe(Replication& report);

 private:
  Mutex mutex_;
  std::uint64_t part_bytes_ GUARDED_BY(mutex_) = 1;
  std::vector<double> shares_
      GUARDED_BY(mutex_);  // Of all the work, before each part of the image and after the last.
  std::deque<std::pair<Clock::time_point, double>> samples_ GUARDED_BY(mutex_);
  double done_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::commit
