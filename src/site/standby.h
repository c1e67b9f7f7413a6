// A standby site's work for one group: applying its logs, and finishing its promotion.
#pragma once

#include "commit/image_writer.h"
#include "site/group_logs.h"

namespace specreds::site {

/// For one thread of the site's leader. The calls block and throw Error, and may be repeated.
class Standby {
 public:
  /// `control` is the leader's connection, which the next leader fences.
  Standby(Cluster disks, std::shared_ptr<librados::Rados> control)
      : disks_(std::move(disks)), control_(std::move(control)) {}

  /// Call it after each refresh of `logs`.
  void tend(GroupLogs& logs);

 private:
  bool open_writers(GroupLogs& logs);
  void apply(GroupLogs& logs);
  void apply(GroupLogs::Member& member, std::vector<commit::Batch> backlog,
             commit::Position through);
  void activate(GroupLogs& logs);

  Cluster disks_;
  std::shared_ptr<librados::Rados> control_;
  std::map<std::string, commit::ImageWriter> writers_;  // By the image's id.
  Clock::time_point next_round_;
};

}  // namespace specreds::site
