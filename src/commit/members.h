// The logs of a group's other disks, at one site.
#pragma once

#include <atomic>
#include <deque>

#include "commit/write_log.h"

namespace specreds::commit {

class Members {
 public:
  Members(std::shared_ptr<librados::Rados> rados, std::vector<ImageSpec> images)
      : rados_(std::move(rados)), images_(std::move(images)), found_(images_.size()) {}

  [[nodiscard]] std::size_t size() const { return images_.size(); }
  /// Null while there is no such image. For one thread; it may block, and throw Error.
  WriteLog* find(std::size_t member);
  /// Its image has no log, so the name may belong to another by now. For any thread.
  void doubt(std::size_t member) { found_[member].in_doubt = true; }
  /// How far each has got. Every write that has completed on a member is before that.
  std::vector<Dependency> heads();

 private:
  struct Found {
    WriteLog* log = nullptr;
    std::atomic<bool> in_doubt = true;
  };

  std::shared_ptr<librados::Rados> rados_;
  std::vector<ImageSpec> images_;
  std::vector<Found> found_;
  std::deque<WriteLog>
      logs_;  // One that is replaced stays, for the requests that it has under way.
};

}  // namespace specreds::commit
