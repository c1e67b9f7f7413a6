#include "test/simulation/world.h"

namespace specreds::simulation {
namespace {

using failover::Duration;
using failover::Verb;

constexpr Duration kWatchTimeout{8000};
constexpr Duration kGuessLimit{10'000};

}  // namespace

int World::send(const auto& request) {
  cls::Header draft = header_;
  if (sabotage_ != Sabotage::kNoSizeCheck) cls::notice_stock_clients(draft);
  const int result = cls::apply(draft, request);
  if (result < 0) return result;
  // RADOS resends a request whose reply was lost, and a caller repeats one that timed out.
  const cls::Record once = draft.record;
  if (cls::apply(draft, request) >= 0 && draft.record != once)
    throw Violation("a repeat changed the record");
  header_.record = once;
  if (sabotage_ == Sabotage::kNoDirtyBit && once.speculation)
    header_.record.speculation->dirty = false;
  return result;
}

void World::fence(const std::string& address) {
  if (sabotage_ != Sabotage::kNoFence) blocklist_.insert(address);
}

bool World::begin(const failover::Action& action, failover::Result& result) {
  const auto& speculation = header_.record.speculation;
  if (speculation && speculation->sealed) return false;
  if (action.is_final && primary_is_well) throw Violation("a serving primary was deposed");
  ++supers;
  if (saved.primary) challenged.insert(saved.primary->serial);
  result.generation = header_.record.last_generation + (speculation ? 0 : 1);
  return send(cls::Begin{{}, result.generation, *header_.size_bytes, action.is_final}) >= 0;
}

bool World::seal(std::uint64_t generation, bool cut_short) {
  const auto& speculation = header_.record.speculation;
  if (!is_unsealed(generation)) return false;
  fence(speculation->fence_address);
  const auto lock = speculation->dirty ? std::nullopt : std::optional<std::string>("");
  return !cut_short && send(cls::Seal{{}, generation, lock}) == 0;
}

bool World::is_unsealed(std::uint64_t generation) const {
  const auto& speculation = header_.record.speculation;
  return speculation && speculation->generation.number == generation && !speculation->sealed;
}

failover::Result World::perform(const failover::Action& action, bool cut_short, Duration recovery) {
  failover::Result result{action, true};
  const cls::Record& record = header_.record;
  switch (action.verb) {
    case Verb::kSave:
      saved = *action.placement;
      break;
    case Verb::kSuper:
      result.ok = begin(action, result);
      break;
    case Verb::kSeal:
      result.ok = seal(action.instance.generation, cut_short);
      break;
    case Verb::kPromote:
    case Verb::kAbort: {
      const auto before = record.speculation;
      const int outcome =
          send(cls::Collapse{{}, action.instance.generation, action.verb == Verb::kPromote});
      result.ok = outcome >= 0 || outcome == -ESTALE;
      result.promoted = outcome == 1;
      if (result.promoted && primary_is_well) throw Violation("a serving primary was replaced");
      if (result.promoted && before && !record.speculation &&
          before->generation.size_bytes != header_.size_bytes) {
        throw Violation("a child of another size than the image was promoted");
      }
      break;
    }
    case Verb::kCleanUp:
      for (const auto& discarded : std::vector(record.discarded)) {
        fence(discarded.child_address);
        overlays_.erase(discarded.generation.number);
        send(cls::ForgetDiscarded{{}, discarded.generation.number});
      }
      break;
    case Verb::kDetain:
      detains_ |= route_works;
      break;
    case Verb::kCut:
    case Verb::kRoute:
      result.ok = route_works && !(cut_hangs && action.verb == Verb::kCut && !route_.empty() &&
                                   route_ != action.instance.host);
      if (result.ok && action.verb == Verb::kRoute && sabotage_ != Sabotage::kNoReadmission)
        detains_ = false;
      if (!result.ok || route_ == action.instance.host) break;
      if (sabotage_ != Sabotage::kRouteBeforeCut) sessions_.clear();
      route_ = action.verb == Verb::kRoute ? action.instance.host : "";
      break;
    case Verb::kTestCeph:
      result.ok = !ceph_stalls || sabotage_ == Sabotage::kNoCephTest;
      break;
    case Verb::kConsult:
      result.opinion = consult(action.instance);
      break;
    case Verb::kProbe:
      result.finding =
          listener(action.instance.host) == nullptr ? Finding::kUnreachable : Finding::kReady;
      if (const Host& host = hosts.at(action.instance.host); !host.up || !host.reaches_monitors) {
        result.finding = Finding::kUnreachable;
      } else if (host.frozen) {
        result.finding = Finding::kSilent;
      }
      if (probe_fault && (probe_fault_host.empty() || probe_fault_host == action.instance.host) &&
          (result.finding == Finding::kReady || probe_fault > Finding::kSilent)) {
        result.finding = *probe_fault;
      }
      result.ok = result.finding == Finding::kReady;
      break;
    case Verb::kExamine:
    case Verb::kInspect:
    case Verb::kRecord:
      break;
    default:
      result.ok = use_host(action, recovery);
  }
  if (!result.ok) result.message = "failed";
  result.disk = {record.speculation ? record.speculation->generation.number : 0,
                 record.speculation && record.speculation->dirty,
                 record.last_promoted,
                 record.parent.client.session != 0,
                 !record.discarded.empty(),
                 !record.unfolded.empty(),
                 "disk"};
  return result;
}

failover::Opinion World::consult(const failover::Instance& instance) {
  // The real one watches for a moment the first time, and clients come more often than that.
  if (std::exchange(last_consulted_, now) + Duration(2000) < now) {
    traffic_ = Clients::kIdle;
    serve(false, false);
  }
  const Clients traffic = std::exchange(traffic_, Clients::kIdle);
  if (sabotage_ == Sabotage::kNoSecondOpinion && primary_is_well && probe_fault)
    return {Clients::kCutOff};
  if (!route_observes || (route_works && route_ != instance.host)) return {};
  const Host& host = hosts.at(instance.host);
  const bool connects = host.up && host.reaches_clients && listener(instance.host) != nullptr;
  if (route_works && !connects) return {Clients::kCutOff};
  const auto found = host.containers.find(instance.serial);
  return {route_works ? traffic : Clients::kUnasked,
          host.has_disk() && found != host.containers.end() && found->second.mapped &&
              !blocklist_.contains(found->second.client.address)};
}

bool World::start_repair(const failover::Instance& instance) {
  Host& host = hosts.at(instance.host);
  if (!host.answers() || !start(host, instance, Duration(0))) return false;
  host.containers[instance.serial].ready_at = failover::Time::max();
  return true;
}

bool World::use_host(const failover::Action& action, Duration recovery) {
  Host& host = hosts.at(action.instance.host);
  if (!host.answers()) return false;
  if (action.verb == Verb::kStart) {
    const bool was_running = host.containers[action.instance.serial].running;
    if (!(action.is_guess ? guess(host, action.instance, recovery)
                          : start(host, action.instance, recovery))) {
      return false;
    }
    Container& started = host.containers[action.instance.serial];
    if (host.starts_hang && !was_running) started.ready_at = failover::Time::max();
    if (starts_fail && !was_running) end_container(host, started);
    return true;
  }
  const auto found = host.containers.find(action.instance.serial);
  if (found == host.containers.end())
    return action.verb != Verb::kStop && action.verb != Verb::kConfirm;
  Container& container = found->second;
  if (action.verb == Verb::kRelease) return release(container);
  if (action.verb == Verb::kConfirm) return confirm(host, container, action.instance.generation);
  if (primary_is_well && container.running && !container.held)
    throw Violation("a serving primary was stopped");
  end_container(host, container);
  if (container.mapped) return false;  // Its unmount hangs.
  if (action.verb == Verb::kRemove) host.containers.erase(found);
  return true;
}

bool World::release(Container& container) const {
  if (container.guessed_at) return false;
  if (container.generation > header_.record.last_promoted)
    throw Violation("a speculative backup was released");
  container.held = false;
  container.writes_behind &= sabotage_ == Sabotage::kNoDrain;
  return true;
}

bool World::guess(Host& host, const failover::Instance& instance, Duration recovery) {
  Container& container = host.containers[instance.serial];
  if (container.running) return true;
  if (!host.has_room_for(container)) return false;
  // It reads no overlay, and is not stopped even by a primary that lives.
  container = {.running = true,
               .mapped = true,
               .held = true,
               .ready_at = now + recovery,
               .memory = base_,
               .writes_behind = true,
               .guessed_at = now};
  return true;
}

bool World::confirm(Host& host, Container& container, std::uint64_t generation) {
  if (!container.mapped || !host.has_disk()) return false;
  if (!container.guessed_at) return container.generation == generation;
  if (generation == 0) {
    container.running = container.mapped = false;
    return true;
  }
  const std::string address = new_address();
  container.client = {connections_, address};
  if (send(cls::AttachChild{{}, generation, container.client}) < 0 ||
      (read_disk(generation) != container.memory && sabotage_ != Sabotage::kUncheckedGuess)) {
    container.running = container.mapped = false;
    ++counters_["wrong guesses"];
    return false;
  }
  container.guessed_at.reset();
  container.generation = generation;
  return write_disk(container, container.memory);
}

bool World::start(Host& host, const failover::Instance& instance, Duration recovery) {
  Container& container = host.containers[instance.serial];
  if (container.running) return true;
  if (!host.has_room_for(container)) return false;
  const std::string address = new_address();
  container = {.generation = instance.generation, .client = {connections_, address}};
  if (instance.generation == 0
          ? !open_parent(container)
          : send(cls::AttachChild{{}, instance.generation, container.client}) < 0) {
    return false;
  }
  container.running = container.mapped = true;
  container.held = container.writes_behind = instance.generation != 0;
  container.ready_at = now + recovery;
  container.memory = read_disk(container.generation);
  if (container.generation != 0 && !header_.record.unfolded.empty())
    ++counters_["stacked on a fold"];
  return write_disk(container, container.memory);
}

bool World::open_parent(Container& container) {
  const cls::Parent previous = header_.record.parent;
  for (const auto& [name, host] : hosts) {
    for (const auto& [serial, other] : host.containers) {
      const bool watching = host.has_disk() || now < host.lost_ceph_at + kWatchTimeout;
      if (other.mapped && other.client.session == previous.client.session && watching) return false;
    }
  }
  if (previous.client.session != 0 && now < watch_expires_) return false;
  if (previous.may_write) fence(previous.client.address);
  const int result = send(cls::AttachParent{{}, container.client, false, previous});
  container.writing = result == 1;
  return result >= 0;
}

/// False if the container has lost its disk, and its host has killed it.
bool World::attach(Container& container, bool must_write) {
  if (blocklist_.contains(container.client.address)) {
    container.client.address = new_address();
    container.writing = false;
  }
  const cls::Record& record = header_.record;
  if (container.generation != 0 && record.speculation &&
      record.speculation->child == container.client)
    return true;
  if (container.writing && must_write) return true;  // Nothing has told it to ask.
  if (record.parent.client.session == container.client.session) {
    container.generation = 0;
    if (container.writing) return true;
    const int result = send(cls::AttachParent{{}, container.client, must_write});
    container.writing = result == 1;
    if (result >= 0) return true;
  }
  container.running = container.mapped = false;
  ++counters_["killed by their own host"];
  return false;
}

bool World::write_disk(Container& container, std::uint64_t value) {
  if (!attach(container, true)) return false;
  if (container.writes_behind && value != container.memory) return true;
  std::uint64_t* target = &base_;
  for (const auto& generation : header_.record.unfolded) {
    if (overlays_.contains(generation.number)) target = &overlays_[generation.number];
  }
  (container.generation != 0 ? overlays_[container.generation] : *target) = value;
  return true;
}

std::uint64_t World::read_disk(std::uint64_t own_generation) const {
  std::uint64_t value = base_;
  for (const auto& generation : header_.record.unfolded) {
    if (overlays_.contains(generation.number)) value = overlays_.at(generation.number);
  }
  return overlays_.contains(own_generation) ? overlays_.at(own_generation) : value;
}

Container* World::listener(const std::string& host) {
  for (auto& [serial, container] : hosts.at(host).containers) {
    if (container.running && now >= container.ready_at) return &container;
  }
  return nullptr;
}

bool World::serve(bool writing, bool reuse_session) {
  std::erase_if(sessions_, [&](const auto& session) {
    const auto& containers = hosts.at(session.first).containers;
    return !containers.contains(session.second) || !containers.at(session.second).running;
  });
  const bool is_new = !reuse_session || sessions_.empty();
  if (is_new && detains_) return false;
  const std::string name = is_new ? route_ : sessions_.begin()->first;
  // The hold is no help here: in the worst case, the route has the monitor's address.
  Container* container = name.empty() ? nullptr : listener(name);
  if (traffic_ == Clients::kIdle) traffic_ = Clients::kIgnored;
  if (container == nullptr || hosts[name].frozen || !hosts[name].reaches_clients) return false;
  if (container->guessed_at && container->memory != acknowledged_)
    throw Violation("a client reached a wrong guess");
  if (container->guessed_at) return false;
  for (const auto& entry : hosts[name].containers) {
    if (&entry.second == container) sessions_.emplace(name, entry.first);
  }
  if (writing &&
      (!hosts[name].has_disk() || ceph_stalls || !write_disk(*container, acknowledged_ + 1)))
    return false;
  if (container->memory != acknowledged_)
    throw Violation(writing ? "an acknowledged write was lost" : "a read was stale");
  if (writing) container->memory = ++acknowledged_;
  // The gate keeps the reply, but the write is in the local log, and every successor must have it.
  if (is_silent(hosts[name]) && !carries_on) return false;
  traffic_ = Clients::kServed;
  return true;
}

void World::tick(bool background_writes) {
  if (ceph_stalls) return;
  for (auto& [name, host] : hosts) {
    for (auto& [serial, container] : host.containers) {
      if (container.guessed_at && now > *container.guessed_at + kGuessLimit)
        end_container(host, container);
      if (container.guessed_at) continue;
      if (!host.has_disk() || !container.mapped || !attach(container, false)) continue;
      if (!container.running) end_container(host, container);
      if (container.running && background_writes) write_disk(container, container.memory);
      const auto& unfolded = header_.record.unfolded;
      if (!container.mapped || !container.writing || unfolded.empty() || background_writes)
        continue;
      base_ = read_disk(0);
      for (const auto& generation : unfolded) overlays_.erase(generation.number);
      send(cls::ReportFold{{}, container.client.session, {}, unfolded.back().number});
    }
  }
}

void World::end_container(Host& host, Container& container) {
  container.exited |= std::exchange(container.running, false);
  if (container.guessed_at) container.mapped = false;
  if (!container.mapped || !host.has_disk() || !write_disk(container, container.memory)) return;
  container.mapped = false;
  if (container.generation != 0)
    send(cls::ReleaseChild{{}, container.generation, container.client.session});
  send(cls::ReleaseParent{{}, container.client.session});
}

void World::crash(Host& host) {
  host.up = false;
  for (auto& [serial, container] : host.containers) {
    if (container.mapped && container.client.session == header_.record.parent.client.session) {
      watch_expires_ = now + kWatchTimeout;
    }
    container.running = container.mapped = container.held = false;
  }
}

failover::HostReport World::survey(const std::string& name) const {
  const Host& host = hosts.at(name);
  failover::HostReport report{name, now};
  for (const auto& [serial, container] : host.containers) {
    const auto stalled = container.mapped && (!host.has_disk() || ceph_stalls)
                             ? now - host.lost_ceph_at
                             : Duration(0);
    report.instances[serial] = {container.running, container.mapped, container.held,
                                std::chrono::duration_cast<Duration>(stalled)};
    report.instances[serial].disk_idle = Duration(60'000);
    if (is_silent(host) && container.generation == 0 && sabotage_ != Sabotage::kNoSilence) {
      report.instances[serial].replication = {.state = carries_on ? "unprotected" : "waiting",
                                              .silent_ms = 1001};
    }
    if (container.exited) report.instances[serial].ending = Ending{1};
  }
  return report;
}

bool World::is_tidy() const {
  std::size_t containers = 0;
  for (const auto& [name, host] : hosts) {
    for (const auto& entry : host.containers) containers += entry.second.held ? 2 : 1;
  }
  const cls::Record& record = header_.record;
  return containers == 1 && !record.speculation && record.discarded.empty() && overlays_.empty();
}

}  // namespace specreds::simulation
