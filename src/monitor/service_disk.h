// A service's RBD image. Once it has been served, it is known by its id, whatever becomes of its
// name.
#pragma once

#include <memory>

#include "base/mutex.h"
#include "config/config.h"
#include "failover/types.h"
#include "monitor/store.h"
#include "snapshot/snapshots.h"

namespace specreds {

class Superposition;

/// `id` is the placement's, and may be empty. The calls block and throw Error. Any thread may make
/// them.
class ServiceDisk {
 public:
  /// `service` must outlive this.
  ServiceDisk(Cluster cluster, std::shared_ptr<librados::Rados> rados, const ServiceConfig& service)
      : cluster_(std::move(cluster)), rados_(std::move(rados)), service_(service) {}

  /// Carries out an action that answers with a DiskView.
  void perform(failover::Result& result);
  /// What the image is called now.
  [[nodiscard]] ImageSpec current_spec(const std::string& id) const;
  /// Empty if the configured name still means this image, or else what to do about that.
  [[nodiscard]] std::string naming_problem(const std::string& id) const;
  /// Throws while a restore or an adoption has left it half written.
  void require_whole(const std::string& id);
  void require_writes(const std::string& id);
  /// Whether the client that has the parent still reaches Ceph.
  bool parent_answers(const std::string& id);

 private:
  std::shared_ptr<Superposition> open(const std::string& id);
  [[noreturn]] void refuse_deleted(const std::string& id) const;

  Cluster cluster_;
  std::shared_ptr<librados::Rados> rados_;
  const ServiceConfig& service_;
  Mutex mutex_;
  std::shared_ptr<Superposition> opened_ GUARDED_BY(mutex_);
  std::string naming_problem_ GUARDED_BY(mutex_);  // As of the last inspection.
};

/// Whether a snapshot of the service may take its image's lock now, which it may only while no
/// failover can begin.
Snapshots::Lock lock_for_snapshots(Store& store, const std::string& service);

}  // namespace specreds
