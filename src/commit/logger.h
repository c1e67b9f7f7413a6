// The thread that appends a stream to its local log.
//
//   await_promotion -> claim -> append ... -> finish
//                        ^         |
//                        '---------' fenced by a super, or any other error
//
// It writes on the disk's registered connection. So a super fences the log along with the image,
// the next append sets the dirty bit, and a child finds every batch that a reply has depended on.
#pragma once

#include <atomic>

#include "base/mutex.h"
#include "base/thread.h"
#include "commit/members.h"
#include "disk/disk.h"
#include "replica/stream.h"

namespace specreds::commit {

class Logger {
 public:
  struct Setup {
    ImageInfo image;
    LogHeader found;  ///< What the stream was made from.
    LogState state;   ///< What to claim it with.
    bool ends_log = false;
    Members members;
    /// Tries to promote the child, which has no room left.
    std::function<void()> force_collapse;
    std::function<void()> on_change;
  };

  Logger(Stream& stream, Disk& disk, Setup setup);

  /// What the log's record says, once it is claimed.
  std::optional<LogState> stored_state();
  /// For how long the local cluster has kept an append waiting.
  [[nodiscard]] Clock::duration stalled_for() const;
  /// All is logged and applied. Trims or ends the log, and stops.
  void finish();
  /// Once the stream is lost.
  void join();

 private:
  void run();
  bool await_promotion();
  bool await_work();
  LogHeader claim(WriteLog& log);
  void append(WriteLog& log, LogHeader header);
  void store(WriteLog& log, LogHeader& header, Protection protection);

  Stream& stream_;
  Disk& disk_;
  Setup setup_;
  std::atomic<bool> finishing_{false};
  std::atomic<Clock::time_point> waiting_since_{Clock::time_point::max()};
  Mutex mutex_;
  std::optional<LogState> stored_ GUARDED_BY(mutex_);
  Thread thread_;
};

}  // namespace specreds::commit
