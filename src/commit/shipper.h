// The thread that keeps the other site's log equal to the local one. It connects, does what a Join
// asks for, and then what a Sender does. Any error leads back to the start. A later term or epoch
// over there loses the stream.
#pragma once

#include "base/mutex.h"
#include "base/thread.h"
#include "commit/copy_progress.h"
#include "commit/logger.h"

namespace specreds::commit {

class Shipper {
 public:
  struct Setup {
    CephArguments other_site;
    std::vector<ImageSpec> members;
    std::uint64_t copy_bytes_per_second = 0;
  };

  /// `local` is only read.
  Shipper(Stream& stream, Disk& disk, Logger& logger, WriteLog& local, Setup setup);

  void request_stop() { thread_.request_stop(); }
  /// 0 is no limit.
  void limit_copy(std::uint64_t bytes_per_second) { copy_bytes_per_second_ = bytes_per_second; }
  /// Adds the copy's progress, and why the other site is not being reached.
  void describe(Replication& report);

 private:
  class Background;
  class Session;

  void run(const std::stop_token& stop);
  void serve(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
             const std::stop_token& stop);
  LogHeader join(WriteLog& replica, LogHeader header, const LogState& mine);
  void set_problem(const std::string& problem);

  Stream& stream_;
  Disk& disk_;
  Logger& logger_;
  WriteLog& local_;
  const Setup setup_;
  std::atomic<std::uint64_t> copy_bytes_per_second_;
  CopyProgress copy_progress_;
  Mutex mutex_;
  std::string problem_ GUARDED_BY(mutex_);
  Thread thread_;
};

}  // namespace specreds::commit
