// The logs of a group's disks at one site. A service in no group is a group of one.
#pragma once

#include "commit/write_log.h"
#include "site/cut.h"

namespace specreds::site {

/// For one thread. The calls block, and throw Error.
class GroupLogs {
 public:
  struct Member {
    ImageSpec spec;
    std::optional<commit::WriteLog> log;  ///< Empty while there is no such image.
    commit::LogHeader header;
    bool superseded = false;  ///< The caller knows of a later term at the other site.

    [[nodiscard]] bool is(commit::SiteRole role) const {
      return header.is_paired() && header.state.role == role;
    }
  };

  GroupLogs(std::shared_ptr<librados::Rados> rados, const std::vector<ImageSpec>& images);

  /// Reads the headers.
  void refresh();
  [[nodiscard]] bool any_is(commit::SiteRole role) const;
  /// By image, as of the last refresh.
  std::map<std::string, Backlog> backlogs();
  /// Fences the other site: from here on it can append nothing, and release no reply for long.
  void begin_promotion();

  std::vector<Member> members;

 private:
  std::shared_ptr<librados::Rados> rados_;
};

}  // namespace specreds::site
