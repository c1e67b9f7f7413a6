#include "volume/boot.h"

#include <fcntl.h>

#include <future>
#include <map>

#include "base/error.h"
#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/wait.h"
#include "volume/volumes.h"

namespace specreds {
namespace {

constexpr const char* kClosedMarker = "/run/specreds/closed";
constexpr auto kRuleListLimit = 60s;
/// With the time to close a disk, these stay within the unit's timeouts.
constexpr auto kEnginePatience = 60s;
constexpr auto kShutdownGrace = 30s;
/// Longer than Ceph takes to do without a dead OSD.
constexpr auto kStallLimit = 40s;

/// Docker is at its slowest during a boot or a shutdown, and there is no later chance.
auto ask_patiently(const std::string& subject, const auto& request) {
  const auto deadline = Clock::now() + kEnginePatience;
  for (bool is_first = true;; is_first = false) {
    try {
      return request();
    } catch (const Error& error) {
      if (error.code() != ETIMEDOUT || Clock::now() >= deadline) throw;
      if (is_first) log::info(subject, "still waiting: {}", error.what());
    }
  }
}

/// For a disk that may stay open until the network has gone.
void save_what_is_written(const std::string& name) try {
  if (const auto mapped = Volumes::mapping(name); mapped && mapped->works()) {
    Volumes::sync_mounted(name);
  }
} catch (const Error& error) {
  log::error(name, "{}", error.what());
}

/// No signal ends a process that waits for a disk, so it would hold up each step of the shutdown.
void end_stalled_disks() try {
  for (const Mapping& mapping : list_mappings()) {
    if (mapping.volume.empty() || mapping.phase == "dead") continue;
    if (mapping.stalled_for < kStallLimit) continue;
    log::error(mapping.volume, "its disk does not answer; what was not synced is given up");
    kill_server(mapping);
  }
} catch (const std::exception& error) {
  log::warning("shutdown", "cannot look for stalled disks: {}", error.what());
}

void close_volume(Docker& engine, const std::string& name) {
  try {
    if (!ask_patiently(name, [&] { return engine.stop_users_of(name, kShutdownGrace); })) {
      log::info(name, "it is left to Docker, so that its container starts again at boot");
      return save_what_is_written(name);
    }
  } catch (const std::exception& error) {
    log::warning(name, "cannot stop its containers: {}", error.what());
    save_what_is_written(name);
  }
  // Docker forgets to unmount for a container that has outlived a restart of it.
  Volumes::detach(name);
}

}  // namespace

std::set<std::uint16_t> leaked_ports(Docker& local_engine) {
  std::set<std::uint16_t> ports;
  for (const auto& rule : split(run({{"iptables-save", "-t", "nat"}}, kRuleListLimit), "\n")) {
    if (!rule.starts_with("-A DOCKER ") || rule.find(" -j DNAT ") == std::string::npos) continue;
    const auto words = split(rule);
    const auto option = std::find(words.begin(), words.end() - 1, "--dport");
    if (option != words.end() - 1) ports.insert(static_cast<std::uint16_t>(std::stoul(option[1])));
  }
  for (const Json& container :
       ask_patiently("boot", [&] { return local_engine.get("/containers/json"); })) {
    for (const Json& port : container.value("Ports", Json::array())) {
      ports.erase(port.value("PublicPort", std::uint16_t{0}));
    }
  }
  return ports;
}

void close_host(Docker& local_engine) {
  std::filesystem::create_directories(std::filesystem::path(kClosedMarker).parent_path());
  Descriptor::open(kClosedMarker, O_WRONLY | O_CREAT);
  std::map<std::string, std::future<void>> closing;
  for (const Mapping& mapping : list_mappings()) {
    if (mapping.volume.empty()) continue;
    closing[mapping.volume] = in_parallel("close-volume", [&local_engine, volume = mapping.volume] {
      close_volume(local_engine, volume);
    });
  }
  std::size_t failures = 0;
  for (auto& [name, closed] : closing) {
    try {
      while (closed.wait_for(1s) != std::future_status::ready) end_stalled_disks();
      closed.get();
    } catch (const std::exception& error) {
      log::error(name, "{}", error.what());
      ++failures;
    }
  }
  if (failures > 0) fail(EBUSY, "{} of {} volumes are still open", failures, closing.size());
}

void open_host() {
  std::filesystem::remove(kClosedMarker);
}

void require_open_host() {
  if (std::filesystem::exists(kClosedMarker)) fail(ESHUTDOWN, "this host is shutting down");
}

}  // namespace specreds
