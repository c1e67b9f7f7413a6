// The logs of a group's other disks, at one site.
#pragma once

#include "commit/write_log.h"

namespace specreds::commit {

class Members {
 public:
  Members(std::shared_ptr<librados::Rados> rados, std::vector<ImageSpec> images)
      : rados_(std::move(rados)), images_(std::move(images)), logs_(images_.size()) {}

  [[nodiscard]] std::size_t size() const { return images_.size(); }
  /// Null while there is no such image. For one thread; it may block, and throw Error.
  WriteLog* find(std::size_t member);
  /// How far each has got. Every write that has completed on a member is before that.
  std::vector<Dependency> heads();

 private:
  std::shared_ptr<librados::Rados> rados_;
  std::vector<ImageSpec> images_;
  std::vector<std::optional<WriteLog>> logs_;
};

}  // namespace specreds::commit
