// Whether this host reaches the other site's Ceph.
#pragma once

#include <atomic>
#include <optional>

#include "base/thread.h"
#include "base/wait.h"
#include "ceph/cluster.h"

namespace specreds {

/// Keeps asking on a thread of its own. Every host asks the same questions, so the monitor can tell
/// one host's trouble from the other site's.
class SiteCheck {
 public:
  /// With no arguments there is no other site, and it does nothing.
  explicit SiteCheck(CephArguments other_site);

  /// Never waits. Empty if there is no other site, or it is too early to say.
  [[nodiscard]] std::optional<bool> reaches() const;

 private:
  void keep_asking(const std::stop_token& stop);

  CephArguments other_site_;
  const Clock::time_point began_ = Clock::now();
  std::atomic<Clock::time_point> reached_until_{Clock::time_point::min()};
  Thread thread_;
};

}  // namespace specreds
