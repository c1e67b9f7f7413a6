// What this host has and lacks, for a monitor and for `specreds doctor`.
#pragma once

#include <set>
#include <string>

#include "base/json.h"
#include "base/mutex.h"
#include "base/thread.h"
#include "ceph/cluster.h"
#include "volume/site_check.h"

namespace specreds {

/// Every IPv4 address of this host, loopback and bridges included. Throws Error.
std::set<std::string> own_addresses();

/// Looks again and again on threads of its own, so that asking never waits.
class HostSurvey {
 public:
  HostSurvey(CephArguments ceph, CephArguments other_site);

  /// Status.host, of hosts/driver_protocol.h.
  [[nodiscard]] Json to_json() const;

 private:
  void look();
  void keep_logging_in(const std::stop_token& stop);

  CephArguments ceph_;
  SiteCheck other_site_;
  bool hold_has_worked_ = false;  ///< Only for look().
  bool gate_has_worked_ = false;  ///< Likewise.
  mutable Mutex mutex_;
  Json found_ GUARDED_BY(mutex_);
  std::string cannot_log_in_ GUARDED_BY(mutex_);
  Thread looker_;
  Thread login_;
};

}  // namespace specreds
