#include "device/guard.h"

#include <linux/netlink.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <sys/socket.h>

#include <future>
#include <list>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/thread.h"
#include "base/wait.h"
#include "commit/backing.h"
#include "commit/gate.h"
#include "device/door.h"
#include "device/entrant.h"
#include "device/host_connections.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxNetworks = 32;
/// It is part of a failover's outage.
constexpr auto kReleasePoll = 3ms;
constexpr auto kRepeatPoll = 500ms;
constexpr auto kFilterRetry = 5s;
constexpr int kLinkPollMilliseconds = 500;
constexpr int kExpectedInterfaces = 8;

/// Threads and programs that the work starts are in that namespace too.
std::future<void> inside(const Descriptor& network, std::function<void()> work) {
  return in_parallel("rules", [&network, work = std::move(work)] {
    check_system(setns(network.get(), CLONE_NEWNET), "cannot enter the container's network");
    work();
  });
}

/// Keeps filter_frames() on every interface of the namespace in which it is made.
class FrameFilter {
 public:
  explicit FrameFilter(std::string volume)
      : volume_(std::move(volume)),
        events_(check_system(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE),
                             "cannot watch the container's interfaces")) {
    const sockaddr_nl links{.nl_family = AF_NETLINK, .nl_groups = RTMGRP_LINK};
    // NOLINTNEXTLINE(*-reinterpret-cast)
    check_system(bind(events_.get(), reinterpret_cast<const sockaddr*>(&links), sizeof links),
                 "cannot watch the container's interfaces");
    for (int i = 0; i < kExpectedInterfaces; ++i) expected_.insert(fmt::format("eth{}", i));
    try {
      filter_frames(expected_);
    } catch (const Error& error) {
      if (error.code() == ETIMEDOUT) throw;
      expected_.clear();  // This kernel takes only interfaces that exist.
    }
    thread_ = Thread("frame-filter", [this](const std::stop_token& stop) { follow(stop); });
  }

  /// Afterwards it changes no rule.
  void stop() {
    const MutexLock lock(mutex_);
    thread_.request_stop();
  }

 private:
  void follow(const std::stop_token& stop) {
    std::string last_problem;
    for (pollfd event{events_.get(), POLLIN};; poll(&event, 1, kLinkPollMilliseconds)) {
      while (recv(event.fd, nullptr, 0, MSG_DONTWAIT) >= 0) {
      }
      const MutexLock lock(mutex_);
      if (stop.stop_requested()) return;
      try {
        cover_interfaces();
      } catch (const std::exception& error) {
        if (std::exchange(last_problem, error.what()) == error.what()) continue;
        log::warning(volume_, "cannot stop its container's packet sockets: {}", error.what());
      }
    }
  }

  void cover_interfaces() {
    const std::unique_ptr<struct if_nameindex, decltype(&if_freenameindex)> list(if_nameindex(),
                                                                                 if_freenameindex);
    check_system(list ? 0 : -1, "cannot list the interfaces");
    std::set<std::pair<unsigned, std::string>> others;
    std::set<std::string> names = expected_;
    for (const auto* entry = list.get(); entry->if_index != 0; ++entry) {
      const std::string name = entry->if_name;
      // Docker renames a veth before it brings it up.
      if (name == "lo" || name.starts_with("veth") || !names.insert(name).second) continue;
      others.emplace(entry->if_index, name);
    }
    if (std::exchange(tried_, others) == others && Clock::now() < retry_at_) return;
    retry_at_ = Clock::now() + kFilterRetry;
    if (!others.empty()) filter_frames(names);
    retry_at_ = Clock::time_point::max();
  }

  std::string volume_;
  Descriptor events_;
  std::set<std::string> expected_;
  std::set<std::pair<unsigned, std::string>> tried_;
  Clock::time_point retry_at_;
  Mutex mutex_;
  Thread thread_;
};

struct GuardedNetwork {
  Descriptor network;
  std::optional<commit::Gate> to_outside;
  std::optional<commit::Gate> to_inside;
  std::optional<commit::Marker> arrivals;
  std::optional<FrameFilter> frames;
};

class Guard {
 public:
  Guard(GuardRequest request, Backing& disk)
      : request_(std::move(request)), volume_(request_.directory.filename()), disk_(disk) {}

  void admit(pid_t thread) try {
    const MutexLock lock(mutex_);
    if (!request_.hold && !request_.gate) return;
    auto network = network_of_entrant(thread);
    if (!network) return;
    for (const GuardedNetwork& known : networks_) {
      if (namespace_id(known.network) == namespace_id(*network)) return;
    }
    networks_.remove_if([](const GuardedNetwork& known) { return !has_process(known.network); });
    if (networks_.size() == kMaxNetworks) fail(EMFILE, "{} others use the volume", kMaxNetworks);
    std::list<GuardedNetwork> added(1);
    added.front().network = std::move(*network);
    guard(added.front());
    networks_.splice(networks_.end(), added);
  } catch (const std::exception& error) {
    log::error(volume_, "refused a container whose traffic cannot be held: {}", error.what());
    throw;
  }

  /// It goes on afterwards, for a driver that died half-way and asks again.
  [[noreturn]] void serve_releases(const std::filesystem::path& release) {
    std::string last_problem;
    for (bool held = true;; std::this_thread::sleep_for(held ? kReleasePoll : kRepeatPoll)) {
      try {
        if (!std::filesystem::exists(release) && !(held && is_released_by_marker())) continue;
        if (held) end_hold();
        held = false;
        std::filesystem::remove(release);
      } catch (const std::exception& error) {
        if (std::exchange(last_problem, error.what()) != error.what()) {
          log::error(volume_, "cannot end its hold: {}", error.what());
        }
        std::this_thread::sleep_for(kRepeatPoll);
      }
    }
  }

 private:
  void guard(GuardedNetwork& guarded) {
    std::vector<std::future<void>> parts;
    parts.push_back(inside(guarded.network, [&] { guarded.frames.emplace(volume_); }));
    if (request_.gate) parts.push_back(inside(guarded.network, [&] { open_gate(guarded); }));
    if (request_.hold) parts.push_back(inside(guarded.network, [&] { add_hold(*request_.hold); }));
    for (auto& part : parts) part.get();
  }

  /// The queues come first: they cannot be had if another disk's gate is there already.
  void open_gate(GuardedNetwork& guarded) {
    const GateRules rules = request_.gate.value_or(GateRules());
    guarded.to_outside.emplace(kOutsideQueue,
                               [this](auto release) { disk_.when_safe(std::move(release)); });
    if (!rules.inside.empty()) {
      guarded.to_inside.emplace(kInsideQueue,
                                [this](auto release) { disk_.when_active(std::move(release)); });
    }
    guarded.arrivals.emplace(kArrivalQueue, [this, port = rules.probe_port](auto packet) {
      return host_.original_port(packet) == port;
    });
    add_gate(rules);
  }

  /// The marker is made while the disk opens. It also goes when a lost disk is left behind, and
  /// anyone may delete a file, so it releases only a parent.
  bool is_released_by_marker() {
    const MutexLock lock(mutex_);
    return !networks_.empty() && !std::filesystem::exists(request_.hold_marker) &&
           disk_.health().phase == DiskPhase::kParent;
  }

  void end_hold() {
    disk_.end_recovery();
    const MutexLock lock(mutex_);
    for (GuardedNetwork& guarded : networks_) {
      if (!request_.gate && guarded.frames) guarded.frames->stop();
      inside(guarded.network, [&] { remove_hold(!request_.gate); }).get();
    }
    request_.hold.reset();
  }

  GuardRequest request_;
  const std::string volume_;
  Backing& disk_;
  HostConnections host_;
  Mutex mutex_;  ///< It guards request_.hold too.
  std::list<GuardedNetwork> networks_ GUARDED_BY(mutex_);
};

}  // namespace

Json GuardRequest::to_json() const {
  Json json{{"directory", directory.native()}, {"hold_marker", hold_marker.native()}};
  if (hold) json["hold"] = {{"port", hold->probe_port}, {"sources", hold->probe_sources}};
  if (gate) json["gate"] = {{"port", gate->probe_port}, {"inside", gate->inside}};
  return json;
}

GuardRequest GuardRequest::from_json(const Json& json) {
  GuardRequest request{.directory = json.at("directory").get<std::string>(),
                       .hold_marker = json.at("hold_marker").get<std::string>()};
  if (json.contains("hold")) request.hold = {json["hold"].at("port"), json["hold"].at("sources")};
  if (json.contains("gate")) request.gate = {json["gate"].at("port"), json["gate"].at("inside")};
  return request;
}

std::filesystem::path start_guard(GuardRequest request, Backing& disk,
                                  std::filesystem::path release) {
  const std::filesystem::path directory = request.directory;
  const bool holds = request.hold.has_value();
  const auto guard = std::make_shared<Guard>(std::move(request), disk);
  auto door = open_door(directory, [guard](pid_t thread) { guard->admit(thread); });
  if (holds)
    leave_running("releases",
                  [guard, release = std::move(release)] { guard->serve_releases(release); });
  return door;
}

}  // namespace specreds
