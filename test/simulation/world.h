// Everything that the monitors act on: the real tracker rules, and models of Ceph's data, the
// hosts, the containers, the route and the clients. The service stores one number.
#pragma once

#include <map>
#include <set>
#include <stdexcept>
#include <string>

#include "cls_specreds/rules.h"
#include "failover/types.h"

namespace specreds::simulation {

/// A deliberate fault, to show that the checks can fail.
enum class Sabotage { kNone, kNoFence, kNoDirtyBit, kRouteBeforeCut };

struct Violation : std::runtime_error {
  using std::runtime_error::runtime_error;
};

using Counters = std::map<std::string, std::uint64_t>;

struct Container {
  bool running = false;
  bool mapped = false;
  bool held = false;
  std::uint64_t generation = 0;  ///< Until it learns of its promotion.
  cls::Client client;
  bool writing = false;
  failover::Time ready_at;
  std::uint64_t memory = 0;
};

struct Host {
  bool up = true;
  bool frozen = false;
  bool reaches_monitors = true;
  bool reaches_ceph = true;
  bool can_start = true;  ///< If not, it answers, and is broken for good.
  failover::Time lost_ceph_at;
  std::map<std::uint64_t, Container> containers;

  [[nodiscard]] bool answers() const { return up && !frozen && reaches_monitors; }
  [[nodiscard]] bool has_disk() const { return up && !frozen && reaches_ceph; }
};

class World {
 public:
  World(Sabotage sabotage, Counters& counters) : sabotage_(sabotage), counters_(counters) {}

  /// A seal that is `cut_short` ends after its fence.
  failover::Result perform(const failover::Action& action, bool cut_short,
                           failover::Duration recovery);
  [[nodiscard]] bool is_unsealed(std::uint64_t generation) const;
  [[nodiscard]] failover::HostReport survey(const std::string& name) const;

  /// One client's request, on a new connection or one that it kept. True if it was answered.
  /// Throws Violation if a read is stale or a write builds on a stale value.
  bool serve(bool writing, bool reuse_session);
  /// What the hosts do by themselves: polling the tracker, folding, and perhaps writing.
  void tick(bool background_writes);
  void crash(Host& host);
  void end_container(Host& host, Container& container);

  /// One container runs, and nothing is left to remove, fold or delete.
  [[nodiscard]] bool is_tidy() const;

  failover::Time now;
  std::map<std::string, Host> hosts;
  failover::Placement saved;
  bool route_works = true;

 private:
  int send(const auto& request);
  void fence(const std::string& address);
  bool begin(const failover::Action& action, failover::Result& result);
  bool seal(std::uint64_t generation, bool cut_short);
  bool start(Host& host, const failover::Instance& instance, failover::Duration recovery);
  bool open_parent(Container& container);
  bool attach(Container& container, bool must_write);
  bool write_disk(Container& container, std::uint64_t value);
  [[nodiscard]] std::uint64_t read_disk(std::uint64_t own_generation) const;
  bool use_host(const failover::Action& action, failover::Duration recovery);
  Container* listener(const std::string& host);
  std::string new_address() { return std::to_string(++connections_); }

  Sabotage sabotage_;
  Counters& counters_;
  cls::Header header_;
  std::set<std::string> blocklist_;
  std::uint64_t connections_ = 0;
  std::uint64_t base_ = 0;
  std::map<std::uint64_t, std::uint64_t> overlays_;
  failover::Time watch_expires_;  // Of a parent that died.

  std::string route_;
  std::set<std::pair<std::string, std::uint64_t>> sessions_;
  std::uint64_t acknowledged_ = 0;
};

}  // namespace specreds::simulation
