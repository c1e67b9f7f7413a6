// All that a drill makes, and the right to make it. Each thing has a name that only the service
// decides, so anyone can remove what an interrupted drill has left.
#pragma once

#include "disk/superposition.h"
#include "monitor/drill.h"
#include "monitor/store_lock.h"
#include "snapshot/snapshots.h"

namespace specreds {

/// The calls block and throw Error.
class DrillGround {
 public:
  /// Throws EBUSY if another still has the service's after `patience`.
  DrillGround(const Config& config, const ServiceConfig& service, Clock::duration patience);

  /// Gets whatever keeps a snapshot from being taken or removed, and throws to give up.
  using KeepWaiting = std::function<void(const std::string&)>;

  /// Notes where the container will be, and makes the clone. Without `snapshot`, it takes one.
  std::unique_ptr<Superposition> prepare(const failover::Instance& place, std::string snapshot,
                                         const KeepWaiting& keep_waiting);
  /// Without `needs_host`, a container on a host that does not answer is forgotten.
  void clear(bool needs_host, const KeepWaiting& keep_waiting = {});
  void store_report(const Json& report);

  [[nodiscard]] Store& store() { return store_; }
  [[nodiscard]] Snapshots& snapshots() { return snapshots_; }

 private:
  void remove_clone(const std::function<void()>& remove_container);
  void save();

  const Config& config_;
  const ServiceConfig& service_;
  const Cluster cluster_;
  Store store_;
  StoreLock lock_;
  Snapshots snapshots_;
  ImageSpec clone_;
  DrillRecord record_;
};

}  // namespace specreds
