// Carries out one service's actions on Ceph, Docker and the route.
#pragma once

#include "config/config.h"
#include "monitor/lease.h"
#include "monitor/runtime.h"
#include "monitor/service_disk.h"
#include "monitor/store.h"

namespace specreds {

/// What lasts for one term as the leader.
struct Authority {
  Cluster cluster;
  std::shared_ptr<Store> store;
  std::shared_ptr<const Lease> lease;
  Cluster disks;  ///< With no timeout.
};

/// Where an action's instance is.
struct Target {
  std::shared_ptr<Docker> docker;  ///< Null if its host has left the pool.
  std::string ec2_instance;
};

/// For workers. The state machine sees to it that actions which conflict do not overlap.
class Executor : public std::enable_shared_from_this<Executor> {
 public:
  /// `service` is part of `config`.
  Executor(Authority authority, std::shared_ptr<const Config> config, const ServiceConfig& service,
           std::shared_ptr<Ec2> ec2);

  /// Blocks for a bounded time. Failure is in the result.
  failover::Result perform(const failover::Action& action, const Target& target);

  [[nodiscard]] const ServiceConfig& service() const { return service_; }
  [[nodiscard]] failover::Policy policy() const;

  /// In place of perform(), for kProbe. This one is for the loop thread, and does not block.
  void probe(const Scope& scope, const failover::Action& action, const Target& target,
             std::function<void(const failover::Result&)> done);

 private:
  [[nodiscard]] Endpoint endpoint_of(const failover::Instance& instance,
                                     const Target& target) const;
  void start(const failover::Action& action, Docker& docker);
  void use_host(failover::Result& result, const Target& target);

  Authority authority_;
  std::shared_ptr<const Config> config_;
  const ServiceConfig& service_;
  ServiceDisk disk_;
  std::unique_ptr<Route> route_;
};

}  // namespace specreds
