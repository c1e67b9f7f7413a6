// Everything that the monitors act on: the real tracker rules, and models of Ceph's data, the
// hosts, the containers, the route and the clients. The service stores one number.
#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <stdexcept>
#include <string>

#include "cls_specreds/rules.h"
#include "failover/types.h"

namespace specreds::simulation {

/// A deliberate fault, to show that the checks can fail.
enum class Sabotage {
  kNone,
  kNoFence,
  kNoDirtyBit,
  kNoSizeCheck,
  kRouteBeforeCut,
  kNoSecondOpinion,
  kNoCephTest,
  kNoStatus,
  kNoSilence,
  kStaleReach,
  kNoReadmission,
  kUncheckedGuess,
  kNoDrain
};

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
  bool exited = false;
  bool writes_behind = false;  ///< Its writes complete in memory, and may never be stored.
  /// When it read the disk with no fence, until that has proved right.
  std::optional<failover::Time> guessed_at;
};

struct Host {
  bool up = true;
  bool frozen = false;
  bool reaches_monitors = true;
  bool reaches_ceph = true;
  bool reaches_clients = true;
  bool reaches_other_site = true;
  /// Its driver says so late, or is too old to say at all.
  std::optional<bool> says_it_reaches = true;
  bool starts_hang = false;  ///< For good: its containers run, and never become ready.
  bool can_start = true;     ///< If not, it answers, and is broken for good.
  failover::Time lost_ceph_at;
  std::map<std::uint64_t, Container> containers;

  [[nodiscard]] bool answers() const { return up && !frozen && reaches_monitors; }
  [[nodiscard]] bool has_disk() const { return up && !frozen && reaches_ceph; }
  /// Instances share a port.
  [[nodiscard]] bool has_room_for(const Container& container) const {
    return has_disk() && can_start && !container.mapped &&
           std::none_of(containers.begin(), containers.end(),
                        [](const auto& other) { return other.second.running; });
  }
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
  /// What an operator's command does once the monitor has given it the disk.
  bool start_repair(const failover::Instance& instance);
  /// With stock rbd, on an image that has no lock to show it.
  void grow_image() { header_.size_bytes = *header_.size_bytes + 1; }
  void crash(Host& host);
  void end_container(Host& host, Container& container);

  /// One container runs, and nothing is left to remove, fold or delete.
  [[nodiscard]] bool is_tidy() const;

  failover::Time now;
  std::map<std::string, Host> hosts;
  failover::Placement saved;
  bool route_works = true;
  bool route_observes = true;
  bool cut_hangs = false;  ///< For good.
  bool ceph_stalls = false;
  bool replica_stalls = false;  ///< For every host, and in a place that no driver asks about.
  bool carries_on = false;      ///< Replies do not wait for the other site.
  bool starts_fail = false;     ///< The application exits at once, until someone repairs its disk.
  /// What probes find whatever the truth is, on `probe_fault_host` or, if that is empty, on all.
  std::optional<Finding> probe_fault;
  std::string probe_fault_host;
  /// While this is set, nothing is wrong with the primary, and it must keep its disk.
  bool primary_is_well = false;
  std::uint64_t supers = 0;
  std::set<std::uint64_t> challenged;  ///< The serials of the primaries that a super was against.

 private:
  int send(const auto& request);
  void fence(const std::string& address);
  bool begin(const failover::Action& action, failover::Result& result);
  bool seal(std::uint64_t generation, bool cut_short);
  bool start(Host& host, const failover::Instance& instance, failover::Duration recovery);
  bool guess(Host& host, const failover::Instance& instance, failover::Duration recovery);
  bool confirm(Host& host, Container& container, std::uint64_t generation);
  bool release(Container& container) const;
  bool open_parent(Container& container);
  bool attach(Container& container, bool must_write);
  bool write_disk(Container& container, std::uint64_t value);
  [[nodiscard]] std::uint64_t read_disk(std::uint64_t own_generation) const;
  bool use_host(const failover::Action& action, failover::Duration recovery);
  failover::Opinion consult(const failover::Instance& instance);
  [[nodiscard]] bool is_silent(const Host& host) const {
    return replica_stalls || !host.reaches_other_site;
  }
  Container* listener(const std::string& host);
  std::string new_address() { return std::to_string(++connections_); }

  Sabotage sabotage_;
  Counters& counters_;
  cls::Header header_{.size_bytes = 1};
  std::set<std::string> blocklist_;
  std::uint64_t connections_ = 0;
  std::uint64_t base_ = 0;
  std::map<std::uint64_t, std::uint64_t> overlays_;
  failover::Time watch_expires_;  // Of a parent that died.

  std::string route_;
  bool detains_ = false;
  std::set<std::pair<std::string, std::uint64_t>> sessions_;
  std::uint64_t acknowledged_ = 0;
  Clients traffic_ = Clients::kIdle;  // Since the route was last asked.
  failover::Time last_consulted_;
};

}  // namespace specreds::simulation
