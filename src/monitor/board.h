// The leader's latest word on everything, for the threads that publish it.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "base/json.h"
#include "base/mutex.h"
#include "failover/types.h"

namespace specreds {

struct HostStatus {
  std::string address;
  bool up = false;
  std::size_t instances = 0;
  std::vector<std::string> problems;

  bool operator==(const HostStatus&) const = default;
};

struct ServiceCounters {
  std::uint64_t probes = 0;
  std::uint64_t missed_probes = 0;
  std::map<std::string, std::uint64_t> episodes;  ///< By kind.
  double last_failover_seconds = 0;
  /// The time of its newest scheduled snapshot, and the schedule's interval.
  std::optional<std::pair<std::time_t, std::chrono::milliseconds>> snapshot;
  Json drill;  ///< The last report, or null.
};

class Board {
 public:
  struct Content {
    bool leading = false;
    std::string leader;   ///< Its name, if there is one.
    std::string problem;  ///< Why this monitor can neither lead nor stand by.
    bool config_ok = true;
    std::map<std::string, failover::Status> services;
    std::map<std::string, HostStatus> hosts;
    std::map<std::string, ServiceCounters> counters;
    std::vector<Json> events;  ///< The newest of the history, newest first.
  };

  /// Runs `use` on the content, under a lock.
  template <class Use>
  auto with(Use use) {
    const MutexLock lock(mutex_);
    return use(content_);
  }

 private:
  Mutex mutex_;
  Content content_ GUARDED_BY(mutex_);
};

}  // namespace specreds
