// The monitor's configuration file; docs/reference.md lists its keys.
#pragma once

#include <algorithm>
#include <filesystem>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/log.h"
#include "base/mask.h"
#include "ceph/cluster.h"
#include "ec2/ec2.h"
#include "failover/types.h"
#include "hosts/docker.h"
#include "probes/probe.h"
#include "replica/mode.h"
#include "routes/route.h"

namespace specreds {

enum class Site { kFirst, kSecond };

inline const char* name_of(Site site) {
  return site == Site::kFirst ? "first" : "second";
}
/// Throws EINVAL.
Site parse_site(std::string_view text);

struct CephConfig {
  CephArguments arguments;
  /// Where the monitors keep their state; its name is the group's.
  ImageSpec group{"rbd", "", "default"};

  bool operator==(const CephConfig&) const = default;
};

struct MonitorConfig {
  std::optional<SocketAddress> listen;
  log::Format log_format = log::Format::kText;
  std::vector<std::string> event_hook;
  std::vector<std::string> probe_sources;
};

struct HostConfig {
  std::string name;
  std::string address;  ///< It may be a DNS name, and so may the next.
  SocketAddress docker;
  std::set<std::string> labels;
  std::string ec2_instance;
  Site site = Site::kFirst;

  [[nodiscard]] bool has_labels(const std::set<std::string>& wanted) const {
    return std::includes(labels.begin(), labels.end(), wanted.begin(), wanted.end());
  }
  bool operator==(const HostConfig&) const = default;
};

struct SnapshotSchedule {
  std::chrono::milliseconds every{0};
  std::size_t keep = 0;
};

struct DrillConfig {
  std::optional<std::chrono::milliseconds> every;
  std::chrono::milliseconds timeout = 10min;  ///< For its backup to become ready.
  std::uint16_t port = 0;                     ///< On the host; 0 for any that is free.
};

struct ServiceConfig {
  std::string name;
  ImageSpec disk;
  std::map<std::string, std::string> volume_options;  ///< For parent and child alike.
  bool format = false;
  std::set<std::string> host_labels;
  failover::Policy policy;
  ContainerConfig container;
  ProbeConfig probe;
  RouteConfig route;
  CommitMode commit = CommitMode::kLocal;
  std::optional<std::chrono::milliseconds> unprotected_after;
  std::uint64_t copy_rate = 0;      ///< In bytes a second. 0 is no limit.
  std::vector<ImageSpec> group;     ///< The disks of its group, or only its own.
  std::vector<std::string> inside;  ///< The group's addresses.
  std::uint16_t client_port = 0;    ///< On HAProxy.
  std::optional<SnapshotSchedule> snapshots;
  DrillConfig drills;
  Mask mask;  ///< Of its secrets.
};

struct Config {
  CephConfig ceph;
  MonitorConfig monitor;
  TlsFiles tls;
  std::optional<Ec2Config> ec2;
  std::vector<HostConfig> hosts;
  std::vector<ServiceConfig> services;
  Site site = Site::kFirst;  ///< The one that `ceph` is at.
  std::optional<CephConfig> other_site;
  std::vector<SocketAddress> haproxies;  ///< For the routes that list none.
};

inline constexpr std::size_t kMaxConfigBytes = 4U << 20;
inline constexpr std::size_t kMaxConfigLineBytes = 8192;

/// Commands that only look at the state need not be able to read the secrets.
enum class Secrets { kRead, kSkip };

/// Throws Error(EINVAL) with the file, the line, the cause and what to do. Paths in the file are
/// relative to it.
Config load_config(const std::filesystem::path& path, Secrets secrets = Secrets::kRead);
/// The same, if the file had this text.
Config parse_config(std::string_view text, const std::filesystem::path& path, Secrets secrets);

/// Throws ENOENT, and lists the hosts that there are.
HostConfig host_named(const std::vector<HostConfig>& hosts, const std::string& name);

/// The file's configuration as one site sees it: with its Ceph, and its hosts and services only.
Config for_site(Config config, Site site);

}  // namespace specreds
