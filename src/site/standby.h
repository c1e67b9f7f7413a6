// Performs a leader's steps of replica/tending.h for one group.
#pragma once

#include "base/random.h"
#include "commit/image_writer.h"
#include "replica/tending.h"
#include "site/group_logs.h"

namespace specreds::site {

/// For one thread of the site's leader. The calls block and throw Error, and may be repeated.
class Standby {
 public:
  /// `control` is the leader's connection, which the next leader fences.
  Standby(Cluster disks, std::shared_ptr<librados::Rados> control)
      : disks_(std::move(disks)), control_(std::move(control)) {}

  /// Does one step, after a refresh of `logs`. False if none was due.
  bool tend(GroupLogs& logs);

 private:
  bool open_writers(GroupLogs& logs);
  void apply(GroupLogs& logs, std::size_t member, Position through);
  void roll_back(GroupLogs& logs, const Step& step);

  Cluster disks_;
  std::shared_ptr<librados::Rados> control_;
  std::map<std::string, commit::ImageWriter> writers_;  // By the image's id.
  Tending tending_{random_id()};
};

}  // namespace specreds::site
