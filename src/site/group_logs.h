// The logs of a group's disks at one site, as the decisions in replica/ see and change them.
#pragma once

#include "commit/write_log.h"
#include "replica/step.h"

namespace specreds::site {

using namespace replica;  // NOLINT(google-build-using-namespace)

/// For one thread. The calls block, and throw Error; ECANCELED asks for a refresh.
class GroupLogs {
 public:
  GroupLogs(std::shared_ptr<librados::Rados> rados, std::vector<ImageSpec> images);

  void refresh_headers();
  /// Also reads the backlogs that a cut needs.
  void refresh();
  void read_backlog(std::size_t member);
  /// For kSetState and kRewrite. It throws a refusal.
  void perform(const Step& step);

  [[nodiscard]] const ImageSpec& spec(std::size_t member) const { return images_[member]; }
  /// The member must have a header.
  commit::WriteLog& log(std::size_t member) { return logs_[member].value(); }

  Group members;

 private:
  void read_header(std::size_t member);

  std::shared_ptr<librados::Rados> rados_;
  std::vector<ImageSpec> images_;
  std::vector<std::optional<commit::WriteLog>> logs_;  // Empty while there is no such image.
};

}  // namespace specreds::site
