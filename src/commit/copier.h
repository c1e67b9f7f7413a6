// Makes a replica equal to the image, while the application goes on writing.
//
// The replica gets every write from the copy's start on, so only the other bytes matter, and those
// do not change at either site. The OSDs checksum each object, and those that differ are read and
// put into the stream, in order with the application's writes.
#pragma once

#include <atomic>

#include "commit/stream.h"
#include "commit/write_log.h"
#include "disk/disk.h"

namespace specreds::commit {

struct CopyJob {
  Stream& stream;
  Disk& disk;
  WriteLog& source;
  WriteLog& replica;
  Position start = 0;  ///< Where the replica's log begins.
  std::atomic<unsigned>& percent;
};

/// Returns once all of it is shipped. Throws Error.
void copy_differences(const CopyJob& job, const std::stop_token& stop);

}  // namespace specreds::commit
