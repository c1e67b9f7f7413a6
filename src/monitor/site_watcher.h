// Keeps track of which site is active for one group, and does a standby's work when this one is
// not. For the loop thread.
#pragma once

#include "base/mutex.h"
#include "base/turns.h"
#include "monitor/executor.h"
#include "monitor/runtime.h"
#include "replica/standing.h"

namespace specreds {

/// One connection for all watchers, made when it is first needed. Any thread may use it.
class OtherCluster {
 public:
  explicit OtherCluster(CephArguments arguments) : arguments_(std::move(arguments)) {}
  /// Blocks, and throws Error.
  std::shared_ptr<librados::Rados> rados();
  /// A cluster that was built anew never answers a connection to the old one.
  void give_up_on(const std::shared_ptr<librados::Rados>& silent);

 private:
  const CephArguments arguments_;
  Mutex mutex_;
  std::shared_ptr<librados::Rados> rados_ GUARDED_BY(mutex_);
};

class SiteWatcher {
 public:
  struct Setup {
    std::vector<ImageSpec> disks;
    bool is_first_site = true;
    bool may_carry_on = false;
    std::map<std::string, replica::LogSettings> settings;  ///< By disk.

    bool operator==(const Setup&) const = default;
  };

  /// It takes a turn at its disks. A watcher that a reload has replaced may still be rolling one
  /// back, and no fence parts the two, since they share the leader's connection.
  SiteWatcher(Setup setup, const Authority& authority, std::shared_ptr<OtherCluster> other,
              std::shared_ptr<Turns> turns, Task on_change);
  /// Its threads end by themselves, once Ceph has answered them.
  ~SiteWatcher();
  SiteWatcher(const SiteWatcher&) = delete;
  SiteWatcher& operator=(const SiteWatcher&) = delete;

  [[nodiscard]] const Setup& setup() const;
  [[nodiscard]] const replica::Standing& standing() const { return standing_; }

 private:
  struct Shared;
  void review();

  std::shared_ptr<Shared> shared_;
  Task on_change_;
  replica::Standing standing_;
  replica::GroupStanding rules_;
  Scope scope_;
};

}  // namespace specreds
