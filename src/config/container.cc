#include "config/container.h"

#include <fmt/format.h>

#include "base/capabilities.h"
#include "base/text.h"
#include "config/docker_settings.h"
#include "hosts/driver_protocol.h"
#include "net/base64.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxMounts = 64;

/// What people bring along from a Compose file, and would break a guarantee.
void refuse_unsafe_keys(const Section& section) {
  constexpr const char* kNetwork =
      "each instance has a network of its own, so that a backup can be held; reach other services "
      "through their routes";
  constexpr const char* kShared = "a backup would share it with processes that are not held";
  static const std::map<std::string, const char*> kReasons{
      {"privileged", "a privileged backup could get round the hold on its traffic"},
      {"network", kNetwork},
      {"networks", kNetwork},
      {"network_mode", kNetwork},
      {"links", kNetwork},
      {"pid", kShared},
      {"ipc", kShared},
      {"restart", "only the monitor may start an instance, or two could run at once"},
      {"devices", "a device stays behind at a failover, and a held backup could write to it"},
      {"volumes",
       "a volume stays behind at a failover; use paths for data, and files for settings"}};
  for (const auto& [key, reason] : kReasons) {
    if (section.has(key)) section.refuse(key, fmt::format("is refused, because {}", reason));
  }
}

void read_environment(const Section& table, bool from_files, Secrets secrets, Mask& mask,
                      ContainerConfig& container) {
  for (const std::string& key : table.keys()) {
    if (key.empty() || key.find_first_of(std::string_view("= \n\0", 4)) != std::string::npos) {
      table.refuse(key, "is not the name of an environment variable");
    }
    if (container.environment.contains(key)) table.refuse(key, "is also set in env; remove one");
    if (from_files && secrets == Secrets::kSkip) continue;
    const std::string& value = container.environment[key] =
        from_files ? table.file_content(key) : table.scalar(key, secret_reader(secrets, mask));
    from_files ? mask.add_secret(value) : mask.add_variable(key, value);
  }
}

std::string without_final_slashes(std::string path) {
  while (path.ends_with('/')) path.pop_back();
  return path;
}

/// Everything that is mounted in the container.
class MountTable {
 public:
  explicit MountTable(const ContainerConfig& container)
      : container_(container), taken_{without_final_slashes(container.mount)} {}

  /// The keys of a table of mounts, each of which is a path in the container.
  std::vector<std::string> targets(const Section& table) {
    for (const std::string& key : table.keys()) take(table, key, key);
    return table.keys();
  }

  void take(const Section& table, std::string_view key, const std::string& path) {
    const std::string target = without_final_slashes(path);
    if (!target.starts_with('/') ||
        std::filesystem::path(target).lexically_normal().native() != target)
      table.refuse(key, R"(must be a plain absolute path below /, such as "/etc/app.conf")");
    if (!taken_.insert(target).second)
      table.refuse(key, "has " + target + ", which is mounted twice");
    if (taken_.size() > kMaxMounts)
      table.refuse(key, fmt::format("is mount {}, which is over the limit", taken_.size()));
  }

  /// Files there look as if they were on the disk.
  [[nodiscard]] bool hides_data(const std::string& path) const {
    auto covers = [&](const std::string& directory) { return is_under(path, directory); };
    const bool on_disk = covers(container_.mount) ||
                         std::any_of(container_.paths.begin(), container_.paths.end(),
                                     [&](const auto& entry) { return covers(entry.first); });
    return on_disk && std::none_of(container_.scratch.begin(), container_.scratch.end(), covers);
  }

 private:
  const ContainerConfig& container_;
  std::set<std::string> taken_;
};

void read_tmpfs(const Section& section, MountTable& mounts, ContainerConfig& container) {
  for (const std::string& entry : section.texts("tmpfs")) {
    const auto colon = std::min(entry.find(':'), entry.size());
    const std::string path = entry.substr(0, colon);
    mounts.take(section, "tmpfs", path);
    if (mounts.hides_data(path)) {
      section.refuse("tmpfs", fmt::format("has {}, which is among the data, and a failover would "
                                          "lose it; if it may be lost, list it in scratch too",
                                          path));
    }
    container.settings["HostConfig"]["Tmpfs"][path] =
        entry.substr(std::min(colon + 1, entry.size()));
  }
}

void read_mounts(const Section& section, Secrets secrets, ContainerConfig& container) {
  MountTable mounts(container);
  const Section paths = section.section("paths");
  for (const std::string& target : mounts.targets(paths)) {
    const std::string& entry = container.paths[target] = paths.text(target);
    if (!is_part_name(entry)) {
      paths.refuse(target, R"(must name a directory in the disk's root, such as "data": up to )"
                           "63 letters, digits, '_' and '-'");
    }
  }
  const Section files = section.section("files");
  for (const std::string& target : mounts.targets(files)) {
    const std::string entry = std::to_string(container.files.size());
    container.files[target] = entry;
    const std::filesystem::path source = files.path(target);
    if (secrets == Secrets::kRead)
      files.parsed(target, [&] { gather_files(source, entry, container.sent_files); });
  }
  const Section host_files = section.section("host_files");
  for (const std::string& target : mounts.targets(host_files)) {
    const std::string& source = container.host_files[target] = host_files.text(target);
    if (const std::string objection = objection_to_host_file(source); !objection.empty())
      host_files.refuse(target, "is refused, because " + objection);
  }
  read_tmpfs(section, mounts, container);
}

std::string read_registry_login(const Section& section, Secrets secrets, Mask& mask) {
  section.allow({"user", "password_file"});
  if (section.keys().empty()) return {};
  const std::string user = section.text("user");
  (void)section.text("password_file");
  if (secrets == Secrets::kSkip) return {};
  const std::string password = section.file_content("password_file");
  mask.add_secret(password);
  std::string login = to_base64(to_text({{"username", user}, {"password", password}}));
  std::replace(login.begin(), login.end(), '+', '-');
  std::replace(login.begin(), login.end(), '/', '_');
  return login;
}

void read_ports(const Section& section, ContainerConfig& container) {
  container.port = section.port("port");
  container.host_port = section.port("host_port", container.port);
  container.extra_ports = section.ports("extra_ports");
  if (std::count(container.extra_ports.begin(), container.extra_ports.end(), container.port) > 0) {
    section.refuse("extra_ports", "repeats the service's own port; leave that out");
  }
  const std::string address = section.text("publish_on", "all");
  if (is_ip_address(address) && address != "0.0.0.0") {
    section.refuse("publish_on",
                   R"(cannot be one address, because the service moves between hosts, and probes )"
                   R"(and the route come from other machines; use "host" for each host's own)");
  }
  container.publishes_on_host_only =
      address != "0.0.0.0" && section.one_of("publish_on", {"all", "host"}, "all") == "host";
}

}  // namespace

Section::ReadSecret secret_reader(Secrets secrets, Mask& mask) {
  return [secrets, &mask](const Section& holder) -> std::string {
    holder.allow({"file"});
    (void)holder.text("file");
    if (secrets == Secrets::kSkip) return "***";
    std::string content = holder.file_content("file");
    mask.add_secret(content);
    return content;
  };
}

std::string objection_to_capability(std::string name) {
  name = in_capitals(name);
  if (name.starts_with("CAP_")) name.erase(0, 4);
  if (name != "ALL" && !defeats_guard(name)) return "";
  return fmt::format("with {} a backup could get round the hold on its traffic", name);
}

std::string objection_to_host_file(const std::string& path) {
  if (!path.starts_with('/')) return "it is not an absolute path on the hosts";
  const std::string plain = std::filesystem::path(path).lexically_normal();
  for (const char* special : {"/run", "/var/run", "/dev", "/proc"}) {
    if (is_under(plain, special) || is_under(special, plain))
      return "it may hold a socket or a device, through which a held backup could act";
  }
  return "";
}

ContainerConfig read_container(const Section& section, Secrets secrets, Mask& mask) {
  refuse_unsafe_keys(section);
  section.allow({"image",         "pull",
                 "registry",      "mount",
                 "paths",         "files",
                 "host_files",    "tmpfs",
                 "port",          "host_port",
                 "extra_ports",   "probe_port",
                 "publish_on",    "env",
                 "env_files",     "command",
                 "entrypoint",    "working_directory",
                 "hostname",      "init",
                 "read_only",     "user",
                 "groups",        "memory",
                 "shared_memory", "cpus",
                 "max_processes", "ulimits",
                 "sysctls",       "cap_add",
                 "cap_drop",      "security_options",
                 "labels",        "log_driver",
                 "log_options",   "extra_hosts",
                 "dns",           "dns_search",
                 "dns_options",   "stop_signal",
                 "stop_timeout",  "scratch"});
  ContainerConfig container;
  container.image = section.text("image");
  if (container.image.find_first_of(" \t\r\n") != std::string::npos) {
    section.refuse("image", "must not contain spaces");
  }
  container.pull = section.boolean("pull", true);
  container.registry_login = read_registry_login(section.section("registry"), secrets, mask);
  container.mount = section.text("mount");
  if (!container.mount.starts_with('/') || container.mount == "/") {
    section.refuse("mount", R"(must be an absolute path below /, such as "/data")");
  }
  read_ports(section, container);
  read_environment(section.section("env"), false, secrets, mask, container);
  read_environment(section.section("env_files"), true, secrets, mask, container);
  container.command = section.words("command", secret_reader(secrets, mask));
  container.user = section.has("user") ? section.scalar("user", secret_reader(secrets, mask)) : "";
  container.memory_bytes = section.bytes("memory");
  container.shared_memory_bytes = section.bytes("shared_memory");
  container.cpus = section.number("cpus", 0.01, 4096);
  container.max_processes = section.integer("max_processes", 1, 1 << 22, 0);
  container.stop_signal = section.name("stop_signal", "");
  container.stop_timeout = section.duration("stop_timeout", 1s, 1h, container.stop_timeout);
  container.scratch = section.texts("scratch");
  for (const std::string& path : container.scratch) {
    if (!path.starts_with('/'))
      section.refuse("scratch", R"(must list absolute paths, such as ["/var/spool/app"])");
  }
  container.settings = read_docker_settings(section, secrets, mask);
  read_mounts(section, secrets, container);
  return container;
}

}  // namespace specreds
