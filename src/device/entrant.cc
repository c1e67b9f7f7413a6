#include "device/entrant.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "base/capabilities.h"
#include "base/error.h"
#include "base/json.h"
#include "base/text.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t kMaxBundleBytes = 16U << 20;

/// 0 if the process has ended.
ino_t namespace_of(const fs::path& process, const char* kind) {
  struct stat status{};
  return stat((process / "ns" / kind).c_str(), &status) == 0 ? status.st_ino : 0;
}

template <class Condition>
std::optional<fs::path> find_process(const Condition& condition) {
  for (const auto& entry : fs::directory_iterator("/proc")) {
    const std::string name = entry.path().filename();
    if (name.find_first_not_of("0123456789") == std::string::npos && condition(entry.path())) {
      return entry.path();
    }
  }
  return std::nullopt;
}

/// The runtime is the container's parent until it runs, and works in the bundle's directory.
Json runtime_specification(const fs::path& process) {
  for (const std::string& line : split(read_file(process / "status"), "\n")) {
    if (!line.starts_with("PPid:")) continue;
    const fs::path path = fs::path("/proc") / trim(line.substr(5)) / "cwd/config.json";
    if (fs::exists(path)) return parse_json(read_file(path, kMaxBundleBytes), path.native());
  }
  fail(EPERM, "its runtime does not start it as runc does");
}

void refuse_ways_round(const Json& specification) {
  for (const Json& space : specification.at("linux").at("namespaces")) {
    if (space.at("type") == "network" && space.value("path", "").starts_with("/proc/")) {
      fail(EPERM, "it uses another container's network");
    }
  }
  const Json sets = specification.at("process").value("capabilities", Json::object());
  for (const Json& set : sets) {
    for (const Json& capability : set) {
      const std::string name = capability;
      if (defeats_guard(name.substr(name.find('_') + 1))) fail(EPERM, "it has {}", name);
    }
  }
}

}  // namespace

std::optional<Descriptor> network_of_entrant(pid_t thread) {
  const fs::path entrant = fmt::format("/proc/{}", thread);
  if (fs::read_symlink(entrant / "exe").filename().native().starts_with("dockerd")) {
    return std::nullopt;
  }
  const ino_t host_network = namespace_of("/proc/self", "net");
  const ino_t mounts = namespace_of(entrant, "mnt");
  if (mounts == namespace_of("/proc/self", "mnt")) fail(EPERM, "it has no mounts of its own");
  auto is_container = [&](const fs::path& process) {
    return namespace_of(process, "mnt") == mounts && namespace_of(process, "net") != host_network;
  };
  // For a container with a user namespace, the runtime opens the path, having joined only its
  // mounts.
  const auto container = is_container(entrant) ? entrant : find_process(is_container);
  if (!container) fail(EPERM, "it uses the host's network");
  refuse_ways_round(runtime_specification(*container));
  return Descriptor::open(*container / "ns/net", O_RDONLY);
}

ino_t namespace_id(const Descriptor& network) {
  struct stat status{};
  check_system(fstat(network.get(), &status), "cannot examine a network namespace");
  return status.st_ino;
}

bool has_process(const Descriptor& network) {
  const ino_t id = namespace_id(network);
  return find_process([&](const fs::path& process) { return namespace_of(process, "net") == id; })
      .has_value();
}

}  // namespace specreds
