#include "test/simulation/schedule.h"

#include <algorithm>
#include <memory>
#include <random>

#include <fmt/core.h>

#include "failover/failover.h"

namespace specreds::simulation {
namespace {

using namespace failover;              // NOLINT(google-build-using-namespace)
using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace)

constexpr Time kStart = Time() + 1h;
constexpr Duration kRecoveryLimit = 400s;
/// For how long a service may be down with nothing in its status.
constexpr Duration kSilenceLimit = 40s;
constexpr Duration kTimeout = 1500ms;
/// What a leader may use of its lease, and when the next one can begin.
constexpr Duration kLeaseUsable = 1s;
constexpr Duration kLeaseLength = 2s;
/// How late a driver may be to say that it has lost or regained the other site.
constexpr Duration kReachLag = 3500ms;
/// For a host that alone has lost the other site to be replaced.
constexpr Duration kLeaveLimit = 25s;

/// One term of one monitor. An earlier one may still be running.
struct Leader : Hosts {
  std::unique_ptr<Failover> machine;
  std::map<std::string, bool> up;
  std::map<std::string, std::optional<bool>> reaching;
  bool dead = false;
  bool fenced = false;
  Time paused_until;
  Time lease_until = Time::max();
  Time alarm = Time::max();

  [[nodiscard]] bool is_up(const std::string& host) const override {
    return !up.contains(host) || up.at(host);
  }
  [[nodiscard]] bool can_guess(const std::string& /*host*/) const override { return true; }
  [[nodiscard]] std::optional<bool> reaches_other_site(const std::string& host) const override {
    return reaching.contains(host) ? reaching.at(host) : std::nullopt;
  }
  [[nodiscard]] std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& /*image*/) const override {
    for (const auto& [name, answers] : up) {
      if (answers && acceptable(name)) return Choice{name, name};
    }
    return std::nullopt;
  }
};

class Schedule {
 public:
  Schedule(std::uint64_t seed, Sabotage sabotage, bool trace, Counters& counters)
      : random_(seed),
        sabotage_(sabotage),
        trace_(trace),
        counters_(counters),
        world_(sabotage, counters) {
    world_.now = kStart;
    for (std::uint64_t n = 2 + below(2); n > 0; --n) world_.hosts[fmt::format("h{}", n)];
    if (world_.hosts.size() == 3 && chance(30))
      world_.hosts[chance(50) ? "h1" : "h2"].can_start = false;
    calm_at_ = kStart + 4s + up_to(10s);
    loss_percent_ = std::array{0, 3, 15}[below(3)];
    world_.route_observes = chance(75);
    world_.carries_on = chance(30);
    write_percent_ = std::array{0, 10, 60}[below(3)];
    policy_.starts_early = chance(75);
  }

  void run() {
    elect();
    repeat(400ms, [this] { world_.serve(chance(write_percent_), chance(50)); });
    repeat(1s, [this] { world_.tick(is_stormy() && chance(write_percent_)); });
    if (chance(25)) {
      ++pending_faults_;
      once_healthy([this] { mislead(); });
    } else if (chance(8)) {
      ++pending_faults_;
      once_healthy([this] { lose_other_site(); });
    } else {
      for (std::uint64_t n = 1 + below(6); n > 0; --n)
        at(kStart + 1s + up_to(calm_at_ - kStart - 1s), [this] { inject(); });
    }
    repeat(300ms, [this] { feel_pulses(); });
    repeat(2s, [this] { attend(); });
    repeat(1s, [this] {
      const Leader& leader = *leaders_.back();
      if (is_stormy() || pending_faults_ > 0 || leader.dead || leader.lease_until != Time::max())
        return;
      if (leader.machine->placement().paused) command({Command::kResume});
      done_ = leader.machine->status().state == "healthy" && world_.is_tidy() &&
              world_.serve(true, false);
    });
    while (!done_) {
      auto next = events_.extract(events_.begin());
      world_.now = next.key();
      if (world_.now > calm_at_ + kRecoveryLimit) {
        throw Violation("no progress: it is still " + leaders_.back()->machine->status().state);
      }
      next.mapped()();
    }
  }

 private:
  // Not the standard distributions, whose results differ between libraries.
  std::uint64_t below(std::uint64_t limit) { return random_() % limit; }
  bool chance(int percent) { return static_cast<int>(below(100)) < percent; }
  Duration up_to(Time::duration longest) { return Duration(below(longest / 1ms + 1)); }
  [[nodiscard]] bool is_stormy() const { return world_.now < calm_at_; }
  Duration latency() { return is_stormy() && chance(loss_percent_) ? up_to(700ms) : up_to(20ms); }

  void at(Time time, std::function<void()> event) { events_.emplace(time, std::move(event)); }
  void repeat(Duration interval, std::function<void()> event) {
    at(world_.now + interval / 2 + up_to(interval),
       [this, interval, event = std::move(event)]() mutable {
         event();
         repeat(interval, std::move(event));
       });
  }
  template <class... Args>
  void note(fmt::format_string<Args...> format, Args&&... args) {
    if (trace_)
      fmt::print("{:7} {}\n", (world_.now - kStart) / 1ms,
                 fmt::format(format, std::forward<Args>(args)...));
  }

  /// Runs the event on the leader's own thread, whenever that is awake.
  void deliver(Leader& leader, Time time, std::function<void()> event) {
    at(time, [this, &leader, event = std::move(event)]() mutable {
      if (leader.dead) return;
      if (world_.now < leader.paused_until)
        return deliver(leader, leader.paused_until, std::move(event));
      event();
      advance(leader);
    });
  }

  void elect() {
    if (!leaders_.empty()) leaders_.back()->fenced = true;
    Leader& leader = *leaders_.emplace_back(std::make_unique<Leader>());
    note("leader {} begins", leaders_.size());
    leader.machine = std::make_unique<Failover>(policy_, world_.saved, leader, world_.now);
    for (const auto& host : world_.hosts) survey(leader, host.first);
    advance(leader);
  }

  void survey(Leader& leader, const std::string& host) {
    std::optional<HostReport> report;
    if (world_.hosts[host].answers()) report = world_.survey(host);
    const auto reaches = report ? world_.hosts[host].says_it_reaches : std::nullopt;
    deliver(leader, world_.now + (report ? latency() : kTimeout), [=, this, &leader] {
      leader.reaching[host] = reaches;
      if (report) leader.machine->on_report(world_.now, *report);
      leader.up[host] = report.has_value();
      at(world_.now + 1s, [this, &leader, host] { survey(leader, host); });
    });
  }

  /// In a storm, a host that is well may seem silent too.
  void feel_pulses() {
    Leader& leader = *leaders_.back();
    for (const auto& [name, host] : world_.hosts) {
      if (host.up && host.reaches_monitors && !(is_stormy() && chance(loss_percent_))) continue;
      deliver(leader, world_.now, [this, &leader, silent = name] {
        if (leader.machine->on_silence(world_.now, silent)) note("{} is silent", silent);
      });
    }
  }

  void advance(Leader& leader) {
    for (const Action& action : leader.machine->advance(world_.now)) dispatch(leader, action);
    if (leader.machine->next_wakeup() >= leader.alarm) return;
    leader.alarm = leader.machine->next_wakeup();
    deliver(leader, leader.alarm, [&leader, time = leader.alarm] {
      if (leader.alarm == time) leader.alarm = Time::max();
    });
  }

  static bool only_looks(const Action& action) {
    return action.verb == Verb::kProbe || action.verb == Verb::kConsult ||
           action.verb == Verb::kExamine;
  }

  void dispatch(Leader& leader, const Action& action) {
    if (action.verb == Verb::kRecord) {
      ++counters_[action.episode->kind + (action.episode->is_final ? " (final)" : "")];
      if (action.episode->is_early) ++counters_[action.episode->kind + " (early)"];
      return note("{}: {}", action.episode->kind, action.episode->cause);
    }
    const bool on_docker = action.verb == Verb::kStart || action.verb == Verb::kStop ||
                           action.verb == Verb::kRemove || action.verb == Verb::kRelease ||
                           action.verb == Verb::kConfirm;
    const bool lost = is_stormy() && chance(loss_percent_);
    const bool refused = !only_looks(action) && world_.now >= leader.lease_until;
    if (refused || lost) {
      deliver(leader, world_.now + (refused ? 1ms : kTimeout), [this, &leader, action] {
        leader.machine->on_result(world_.now, {action, false, "timed out"});
      });
      if (refused || chance(40)) return;
    }
    // Only Docker acts on a request long after its sender gave up, or twice. Ceph keeps a
    // connection's requests in order, and HAProxy closes an idle one.
    for (int copies = lost && on_docker ? 2 : 1; copies > 0; --copies) {
      ++pending_faults_;
      at(world_.now + (lost && on_docker ? up_to(6s) : latency()), [=, this, &leader] {
        // A leader may be paused between its check of the lease and its request.
        at(std::max(world_.now, on_docker || !lost ? leader.paused_until : world_.now),
           [=, this, &leader] {
             --pending_faults_;
             arrive(leader, action, on_docker, lost);
           });
      });
    }
  }

  void arrive(Leader& leader, const Action& action, bool on_docker, bool lost) {
    const bool claims = action.verb == Verb::kStart || action.verb == Verb::kConfirm;
    const bool waits_for_seal = claims && world_.is_unsealed(action.instance.generation) &&
                                world_.now < action.issued + kTimeout;
    const bool waits_for_ceph =
        world_.ceph_stalls && action.verb < Verb::kProbe && action.verb != Verb::kTestCeph;
    if (waits_for_seal || waits_for_ceph) {
      ++pending_faults_;
      return at(world_.now + up_to(100ms), [=, this, &leader] {
        --pending_faults_;
        arrive(leader, action, on_docker, lost);
      });
    }
    Result result{action, false, "fenced"};
    if (leader.fenced) ++counters_["requests of a stale leader"];
    if (!leader.fenced || on_docker || only_looks(action)) {
      result = world_.perform(action, lost && chance(50), up_to(2s));
    }
    if (action.verb != Verb::kProbe || !result.ok) {
      note("{}{} {} on {}: {}{}", leader.fenced ? "stale " : "", name_of(action.verb),
           action.instance.serial, action.instance.host, result.ok ? "ok" : result.message,
           lost ? " (reply lost)" : "");
    }
    if (lost) return;
    const bool silent = !action.instance.host.empty() && !result.ok &&
                        result.finding != Finding::kBlind &&
                        !world_.hosts[action.instance.host].answers();
    deliver(leader, world_.now + (silent ? kTimeout : latency()),
            [this, &leader, result = std::move(result)] {
              leader.machine->on_result(world_.now, result);
            });
  }

  void command(const Order& order) {
    Leader& leader = *leaders_.back();
    deliver(leader, world_.now, [this, &leader, order] {
      const std::string refusal = leader.machine->on_command(world_.now, order);
      note("command {}: {}", static_cast<int>(order.command), refusal);
    });
  }

  /// An operator who knows only what the status says, and does what it suggests.
  void attend() {
    const Leader& leader = *leaders_.back();
    Status status = leader.machine->status();
    if (sabotage_ == Sabotage::kNoStatus) status = {.state = status.state};
    const bool explained = status.state == "healthy" || status.state == "paused" ||
                           status.needs_host || !status.problems.empty();
    if (explained || leader.dead) explained_at_ = world_.now;
    if (world_.now > explained_at_ + kSilenceLimit)
      throw Violation("it is " + status.state + ", and the status does not say why");
    if (is_stormy() || world_.primary_is_well) return;
    auto says = [&](const char* words) {
      return std::any_of(status.problems.begin(), status.problems.end(), [&](const auto& problem) {
        return problem.find(words) != std::string::npos;
      });
    };
    if (says("--cut") && world_.cut_hangs) {
      ++counters_["cuts given up"];
      command({Command::kAbortCut});
    } else if (says("has not been ready")) {
      ++counters_["starts given up"];
      command({Command::kAbort});
    } else if (says("to depose it")) {
      command({Command::kFailover});
    } else if (status.last_exit && world_.starts_fail && status.state != "repairing") {
      begin_repair();
    }
  }

  void begin_repair() {
    const std::string token = std::to_string(random_());
    command({.command = Command::kRepair, .token = token});
    continue_repair(token, 15);
  }

  /// The operator's connection may be lost at any step.
  void continue_repair(const std::string& token, int patience) {
    at(world_.now + 2s, [=, this] {
      if (patience == 0 || chance(5)) return;
      command({.command = Command::kKeepRepair, .token = token});
      const auto repair = world_.saved.repair;
      if (!repair || repair->owner != token) return continue_repair(token, patience - 1);
      ++pending_faults_;
      at(world_.now + up_to(chance(10) ? 30s : 1s), [=, this] {
        --pending_faults_;
        if (world_.start_repair(repair->instance)) {
          world_.starts_fail = false;
          ++counters_["repairs"];
        }
        if (chance(70)) command({.command = Command::kEndRepair, .token = token});
      });
    });
  }

  void once_healthy(const std::function<void()>& fault) {
    at(world_.now + 1s, [this, fault] {
      const bool ready = !is_stormy() && pending_faults_ <= 1 && world_.is_tidy() &&
                         leaders_.back()->machine->status().state == "healthy";
      ready ? fault() : once_healthy(fault);
    });
  }

  /// Faults that leave the primary well. It must keep its disk.
  void mislead() {
    world_.primary_is_well = true;
    const Duration length = 5s + up_to(40s);
    const auto kind = below(7);
    note("misleading fault {}", kind);
    if (kind == 0) {
      stall_ceph(length);
    } else {
      mislead_probes(kind, length);
    }
    at(world_.now + length + 15s, [this] {
      ++counters_["harmless faults"];
      world_.primary_is_well = false;
      --pending_faults_;
    });
  }

  void set_reach(Host& host, bool reaches) {
    host.reaches_other_site = reaches;
    const bool is_slow = sabotage_ == Sabotage::kStaleReach && chance(50);
    const Duration lag = is_slow ? 3 * kReachLag : up_to(kReachLag);
    at(world_.now + lag, [&host] {
      if (host.says_it_reaches) host.says_it_reaches = host.reaches_other_site;
    });
  }

  void lose_other_site() {
    const auto kind = below(3);
    note("loss of the other site {}", kind);
    if (kind == 0) cut_primary_alone();
    if (kind == 1) cut_with_no_better_host();
    if (kind == 2) chase_primary(world_.now + 60s, world_.challenged.size());
  }

  void end_loss_of_other_site(const char* path) {
    ++counters_[path];
    world_.replica_stalls = false;
    for (auto& host : world_.hosts) set_reach(host.second, true);
    at(world_.now + 10s, [this] {
      world_.primary_is_well = false;
      --pending_faults_;
    });
  }

  /// No operator helps. A broken host may be tried first.
  void cut_primary_alone() {
    const Instance old = *world_.saved.primary;
    set_reach(world_.hosts.at(old.host), false);
    const bool all_start = std::all_of(world_.hosts.begin(), world_.hosts.end(),
                                       [](const auto& one) { return one.second.can_start; });
    if (chance(30)) at(world_.now + up_to(5s), [this] { depose_leader(true); });
    at(world_.now + (all_start ? 1 : 2) * kLeaveLimit, [this, old] {
      const auto& primary = world_.saved.primary;
      if (!primary || primary->host == old.host || !world_.serve(true, false))
        throw Violation("a host that alone has lost the other site keeps the service");
      end_loss_of_other_site("lone hosts left");
    });
  }

  /// The link is lost, or the replica stalls, or the other hosts' drivers are too old to say.
  void cut_with_no_better_host() {
    world_.primary_is_well = true;
    const auto kind = below(4);
    world_.replica_stalls = kind == 0;
    for (auto& [name, host] : world_.hosts) {
      const bool is_primary = name == world_.saved.primary->host;
      if (kind == 1 && !is_primary) host.says_it_reaches.reset();
      if (kind > 1 || (kind == 1 && is_primary)) set_reach(host, false);
    }
    at(world_.now + up_to(20s), [this] { end_loss_of_other_site("links lost by all"); });
  }

  /// Whichever host has the primary loses the other site. One move may take many backups.
  void chase_primary(Time until, std::size_t challenged_before) {
    if (world_.challenged.size() - challenged_before >= world_.hosts.size())
      throw Violation("the primary keeps moving");
    if (world_.now >= until) return end_loss_of_other_site("chases ended");
    for (auto& [name, host] : world_.hosts) {
      const bool reaches = !world_.saved.primary || world_.saved.primary->host != name;
      if (host.reaches_other_site != reaches) set_reach(host, reaches);
    }
    at(world_.now + 1s, [=, this] { chase_primary(until, challenged_before); });
  }

  void stall_ceph(Duration length) {
    for (auto& host : world_.hosts) host.second.lost_ceph_at = world_.now;
    world_.ceph_stalls = true;
    const std::uint64_t supers = world_.supers;
    at(world_.now + length - 1ms, [this] {
      const Status status = leaders_.back()->machine->status();
      if (status.state != "degraded" || status.problems.size() != 1)
        throw Violation("while Ceph stalls, it is " + status.state);
    });
    at(world_.now + length, [this] { world_.ceph_stalls = false; });
    at(world_.now + length + 10s, [this, supers] {
      if (world_.supers != supers) throw Violation("a speculation began that could not win");
    });
  }

  void reload_probe(const char* probe) {
    policy_.probe = probe;
    for (const auto& leader : leaders_) leader->machine->on_reload(world_.now, policy_);
  }

  void mislead_probes(std::uint64_t kind, Duration length) {
    Host& host = world_.hosts.at(world_.saved.primary->host);
    // Without the route's word, a fault on one host alone looks just like a failure.
    const bool one_host = world_.route_observes && chance(50);
    if (kind == 1 && world_.route_observes) {
      host.reaches_monitors = false;
    } else {
      world_.probe_fault =
          std::array{Finding::kUnreachable, Finding::kUnreachable, Finding::kAlive,
                     Finding::kBlind,       Finding::kFailed,      Finding::kErring}[kind - 1];
      const bool wrong_path = world_.probe_fault == Finding::kErring;
      world_.probe_fault_host = one_host && !wrong_path ? world_.saved.primary->host : "";
      if (wrong_path) reload_probe("wrong");
    }
    if (chance(30)) at(world_.now + up_to(length), [this] { depose_leader(chance(50)); });
    at(world_.now + length, [this, &host] {
      host.reaches_monitors = true;
      world_.probe_fault.reset();
      reload_probe("");
    });
  }

  /// `undo` runs after a while, and at the latest when the storm is over.
  void temporarily(std::function<void()> undo) {
    ++pending_faults_;
    at(std::min(world_.now + up_to(chance(50) ? 3s : 15s), calm_at_ + 6s),
       [this, undo = std::move(undo)] {
         undo();
         --pending_faults_;
       });
  }

  void inject() {
    auto host = std::next(world_.hosts.begin(), static_cast<long>(below(world_.hosts.size())));
    const auto& instance = chance(70) ? world_.saved.primary : world_.saved.backup;
    if (instance) host = world_.hosts.find(instance->host);
    Host& victim = host->second;
    const auto kind = below(18);
    note("fault {} on {}", kind, host->first);
    if (kind <= 3 && victim.has_disk()) victim.lost_ceph_at = world_.now;
    auto flip = [&](bool& flag, bool broken) {
      flag = broken;
      temporarily([&flag, broken] { flag = !broken; });
    };
    if (kind <= 1) {
      world_.crash(victim);
      flip(victim.up, false);
    }
    if (kind == 2) flip(victim.frozen, true);
    if (kind == 3) flip(victim.reaches_ceph, false);
    if (kind == 4) flip(victim.reaches_monitors, false);
    if (kind == 5) flip(world_.route_works, false);
    if (kind == 6 && !victim.containers.empty())
      world_.end_container(victim, victim.containers.rbegin()->second);
    if (kind == 7) command({static_cast<Command>(below(6))});
    if (kind >= 8 && kind <= 10) depose_leader(kind == 8);
    if (kind == 11) {
      flip(victim.reaches_monitors, false);
      flip(victim.reaches_clients, false);
    }
    // These last until an operator deals with them.
    if (kind == 12) world_.starts_fail = true;
    if (kind == 13) world_.cut_hangs = true;
    if (kind == 14 &&
        std::all_of(
            world_.hosts.begin(), world_.hosts.end(),
            [](const auto& one) { return one.second.can_start && !one.second.starts_hang; }) &&
        world_.hosts.size() == 3) {
      victim.starts_hang = true;
    }
    if (kind == 15) begin_repair();
    if (kind == 17) world_.grow_image();
    if (kind == 16) {
      set_reach(victim, false);
      ++pending_faults_;
      at(world_.now + up_to(20s), [this, &victim] {
        set_reach(victim, true);
        --pending_faults_;
      });
    }
  }

  void depose_leader(bool killed) {
    Leader& leader = *leaders_.back();
    if (leader.lease_until != Time::max()) return;
    leader.lease_until = world_.now + kLeaseUsable;
    leader.dead = killed;
    leader.paused_until = world_.now + up_to(killed ? 0s : 8s);
    at(leader.paused_until + 2s, [&leader] { leader.dead = true; });
    at(world_.now + kLeaseLength, [this] { elect(); });
  }

  std::mt19937_64 random_;
  Sabotage sabotage_;
  bool trace_;
  Counters& counters_;
  World world_;
  std::multimap<Time, std::function<void()>> events_;
  std::vector<std::unique_ptr<Leader>> leaders_;
  Policy policy_{500ms, 3s, 4s, 2, 1};
  Time calm_at_;
  Time explained_at_ = kStart;
  int loss_percent_ = 0;
  int write_percent_ = 0;
  int pending_faults_ = 0;
  bool done_ = false;
};

}  // namespace

void run_schedule(std::uint64_t seed, Sabotage sabotage, bool trace, Counters& counters) {
  Schedule(seed, sabotage, trace, counters).run();
}

}  // namespace specreds::simulation
