// Makes a replica equal to the image, while the application goes on writing.
//
// It goes through the replica's objects in order. Those whose fingerprints differ are read, and put
// into the stream in order with the application's writes. replica/sender.h says when that is safe.
#pragma once

#include <atomic>

#include "commit/copy_progress.h"
#include "disk/disk.h"
#include "replica/stream.h"

namespace specreds::commit {

struct CopyJob {
  Stream& stream;
  Disk& disk;
  WriteLog& source;
  WriteLog& replica;
  std::uint64_t first_object = 0;
  CopyProgress& progress;
  const std::atomic<std::uint64_t>& bytes_per_second;  ///< 0 is no limit.
  // As in Sender.
  std::function<bool()> has_room;
  std::function<void(std::uint64_t objects, std::uint64_t bytes)> on_copied;
};

/// Returns once all of it is in the stream. Throws Error.
void copy_differences(const CopyJob& job, const std::stop_token& stop);

}  // namespace specreds::commit
