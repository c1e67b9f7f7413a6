// Applies batches to an image, at the active site or at a standby.
#pragma once

#include "base/mutex.h"
#include "commit/in_flight.h"
#include "commit/write_log.h"
#include "disk/disk.h"

namespace specreds::commit {

/// Between two calls of apply() the image is a prefix of the write order, and during one it is not.
/// So snapshots wait for a call to end, and the next call waits for them.
class ImageWriter {
 public:
  /// Opens the disk. `catch_up` runs before a snapshot, and may block; false makes that fail.
  ImageWriter(const Cluster& cluster, const ImageSpec& spec, DiskOptions options,
              std::function<bool()> catch_up = {});

  enum class Copies { kSkip, kApply };
  /// Writes only what the batches leave behind, in any order. Throws Error.
  void apply(const BatchList& batches, Copies copies);

  [[nodiscard]] Disk& disk() { return disk_; }

 private:
  DiskOptions with_hooks(DiskOptions options);
  void write(const BatchList& batches, Copies copies);

  std::function<bool()> catch_up_;
  Mutex mutex_;
  std::condition_variable changed_;
  bool applying_ GUARDED_BY(mutex_) = false;
  bool in_snapshot_ GUARDED_BY(mutex_) = false;
  Disk disk_;
};

}  // namespace specreds::commit
