// The thread that keeps the other site's log equal to the local one.
//
//   connect -> join --- it has a prefix of this stream ---> ship
//               |                                            ^
//               '------ otherwise ---> restart, and copy ----'
//
// Any error leads back to join. A later term or epoch over there loses the stream.
#pragma once

#include "commit/logger.h"

namespace specreds::commit {

class Shipper {
 public:
  struct Setup {
    CephArguments other_site;
    std::vector<ImageSpec> members;
  };

  /// `local` is only read.
  Shipper(Stream& stream, Disk& disk, Logger& logger, WriteLog& local, Setup setup);

  void request_stop() { thread_.request_stop(); }
  /// Adds the copy's progress, and why the other site is not being reached.
  void describe(Replication& report);

 private:
  void run(const std::stop_token& stop);
  void serve(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
             const std::stop_token& stop);
  LogHeader join(WriteLog& replica, const LogState& mine);
  void ship(WriteLog& replica, LogHeader header, Members& members, const std::stop_token& stop);
  void poll_members(Members& members, InFlight& polls);
  void set_problem(const std::string& problem);

  Stream& stream_;
  Disk& disk_;
  Logger& logger_;
  WriteLog& local_;
  const Setup setup_;
  std::atomic<bool> copying_{false};
  std::atomic<unsigned> percent_{0};
  std::mutex mutex_;
  std::string problem_;
  std::jthread thread_;
};

}  // namespace specreds::commit
