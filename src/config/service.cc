#include "config/service.h"

#include <algorithm>

#include "base/text.h"
#include "volume/options.h"

namespace specreds {
namespace {

void read_environment(const Section& table, bool from_files, Secrets secrets,
                      ContainerConfig& container) {
  for (const std::string& key : table.keys()) {
    if (key.empty() || key.find_first_of(std::string_view("= \n\0", 4)) != std::string::npos) {
      table.refuse(key, "is not the name of an environment variable");
    }
    if (container.environment.contains(key)) table.refuse(key, "is also set in env; remove one");
    if (from_files && secrets == Secrets::kSkip) continue;
    container.environment[key] = from_files ? table.file_content(key) : table.text(key, "");
  }
}

ContainerConfig read_container(const Section& section, Secrets secrets) {
  section.allow({"image", "pull", "mount", "port", "host_port", "extra_ports", "env", "env_files",
                 "command", "user", "memory", "shared_memory", "cpus", "max_processes",
                 "stop_signal", "stop_timeout", "probe_port", "scratch"});
  ContainerConfig container;
  container.image = section.text("image");
  if (container.image.find_first_of(" \t\r\n") != std::string::npos) {
    section.refuse("image", "must not contain spaces");
  }
  container.pull = section.boolean("pull", true);
  container.mount = section.text("mount");
  if (!container.mount.starts_with('/') || container.mount == "/") {
    section.refuse("mount", R"(must be an absolute path below /, such as "/data")");
  }
  container.port = section.port("port");
  container.host_port = section.port("host_port", container.port);
  container.extra_ports = section.ports("extra_ports");
  if (std::count(container.extra_ports.begin(), container.extra_ports.end(), container.port) > 0) {
    section.refuse("extra_ports", "repeats the service's own port; leave that out");
  }
  read_environment(section.section("env"), false, secrets, container);
  read_environment(section.section("env_files"), true, secrets, container);
  container.command = section.texts("command");
  container.user = section.text("user", "");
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
  return container;
}

ProbeConfig read_probe(const Section& section, Secrets secrets, failover::Policy& policy) {
  section.allow({"kind", "interval", "timeout", "connect_timeout", "disk_timeout", "user",
                 "password_file", "database", "query", "path", "command"});
  const std::string kind =
      section.one_of("kind", {"postgres", "mysql", "mariadb", "http", "tcp", "command"});
  Section::Words keys{"kind", "interval", "timeout", "disk_timeout"};
  ProbeConfig probe;
  if (kind == "http") {
    keys.insert(keys.end(), {"connect_timeout", "path"});
    probe.kind = ProbeKind::kHttp;
    probe.path = section.text("path", probe.path);
    if (!probe.path.starts_with('/') || split(probe.path).front() != probe.path) {
      section.refuse("path", R"(must start with / and have no spaces, such as "/health")");
    }
  } else if (kind == "command") {
    keys.emplace_back("command");
    probe.kind = ProbeKind::kCommand;
    probe.command = section.command("command");
    if (probe.command.empty()) section.refuse("command", "is missing; add it");
  } else if (kind != "tcp") {
    keys.insert(keys.end(), {"connect_timeout", "user", "password_file", "database", "query"});
    probe.kind = kind == "postgres" ? ProbeKind::kPostgres : ProbeKind::kMysql;
    probe.user = section.text("user");
    if (secrets == Secrets::kRead) probe.password = section.file_content("password_file");
    probe.database = section.text("database", kind == "postgres" ? "postgres" : "");
    if (section.has("query")) probe.query = section.text("query");
  }
  section.allow(keys);
  policy.probe_interval = section.duration("interval", 10ms, 1h, policy.probe_interval);
  probe.timeout = section.duration("timeout", 50ms, 5min, probe.timeout);
  probe.connect_timeout =
      section.duration("connect_timeout", 10ms, probe.timeout, probe.timeout / 5);
  // A false alarm itself holds the disk up for about a second.
  policy.disk_timeout = section.duration("disk_timeout", 2s, 1h, policy.disk_timeout);
  return probe;
}

void read_haproxy_route(const Section& section, RouteConfig& route) {
  section.allow({"kind", "sockets", "backend", "server", "give_up_after"});
  for (const std::string& socket : section.texts("sockets")) {
    route.sockets.push_back(
        section.parsed("sockets", [&] { return SocketAddress::parse(socket); }));
  }
  if (route.sockets.empty() || route.sockets.size() > 16) {
    section.refuse("sockets",
                   R"(must list 1 to 16 runtime sockets, such as ["/run/haproxy/admin.sock"])");
  }
  route.backend = section.name("backend");
  route.server = section.name("server", "primary");
  if (section.has("give_up_after"))
    route.give_up_after = section.duration("give_up_after", 1s, 24h, {});
}

void read_ec2_route(const Section& section, RouteConfig& route) {
  section.allow({"kind", "allocation_id", "private_address"});
  route.kind = RouteKind::kEc2;
  route.allocation_id = section.name("allocation_id", "");
  route.private_address = section.text("private_address", "");
  if (route.allocation_id.empty() == route.private_address.empty()) {
    section.refuse("kind", "'ec2' needs either allocation_id or private_address, and not both");
  }
  if (route.allocation_id.empty() && !is_ip_address(route.private_address)) {
    section.refuse("private_address", "must be an IP address");
  }
}

RouteConfig read_route(const Section& section) {
  section.allow({"kind", "sockets", "backend", "server", "give_up_after", "allocation_id",
                 "private_address", "command"});
  const std::string kind = section.one_of("kind", {"haproxy", "ec2", "command"});
  RouteConfig route;
  if (kind == "haproxy") read_haproxy_route(section, route);
  if (kind == "ec2") read_ec2_route(section, route);
  if (kind == "command") {
    section.allow({"kind", "command"});
    route.kind = RouteKind::kCommand;
    route.command = section.command("command");
    if (route.command.empty()) section.refuse("command", "is missing; add it");
  }
  return route;
}

void read_commit(const Section& section, ServiceConfig& service) {
  service.commit = parse_commit_mode(
      section.one_of("commit", {kCommitModeNames.begin(), kCommitModeNames.end()}, "local"));
  service.group = {service.disk};
  if (section.has("unprotected_after")) {
    if (!is_remote(service.commit))
      section.refuse("unprotected_after", "needs a remote commit mode");
    service.unprotected_after = section.duration("unprotected_after", 1s, 24h, {});
  }
  if (section.has("copy_rate")) {
    constexpr std::uint64_t kLeastCopyRate = 64U << 10;
    if (!is_remote(service.commit)) section.refuse("copy_rate", "needs a remote commit mode");
    service.copy_rate = section.bytes("copy_rate");
    if (service.copy_rate < kLeastCopyRate) {
      section.refuse("copy_rate", R"(is in bytes a second, and must be at least "64KiB")");
    }
  }

  constexpr int kProbePortOffset = 20000;
  const Section container = section.section("container");
  const int usual = service.container.host_port + kProbePortOffset;
  if (!is_pipelined(service.commit) && !container.has("probe_port")) return;
  const std::uint16_t port =
      usual > UINT16_MAX ? container.port("probe_port") : container.port("probe_port", usual);
  if (port == service.container.port) container.refuse("probe_port", "must differ from port");
  if (is_pipelined(service.commit)) service.policy.probe_port = port;
}

}  // namespace

ServiceConfig read_service(const Section& section, Secrets secrets) {
  section.allow({"name", "disk", "filesystem", "mount_options", "format", "owner", "host_labels",
                 "aborts_before_final", "commit", "unprotected_after", "copy_rate", "container",
                 "probe", "route"});
  ServiceConfig service{.name = section.name("name")};
  const std::string disk = section.text("disk");
  service.disk = section.parsed("disk", [&] { return ImageSpec::parse(disk); });
  if (service.disk.pool.empty()) {
    section.refuse("disk", fmt::format(R"(must name its pool, such as "rbd/{}")", disk));
  }
  service.volume_options["image"] = disk;
  for (const char* key : {"filesystem", "mount_options", "owner"}) {
    if (!section.has(key)) continue;
    service.volume_options[key] = section.text(key);
    section.parsed(key, [&] { return VolumeOptions::parse(service.name, service.volume_options); });
  }
  service.format = section.boolean("format", false);
  for (const std::string& label : section.texts("host_labels")) service.host_labels.insert(label);
  service.policy.aborts_before_final = static_cast<unsigned>(
      section.integer("aborts_before_final", 1, 1000, service.policy.aborts_before_final));
  service.container = read_container(section.section("container"), secrets);
  service.policy.port = service.container.host_port;
  service.policy.container_port = service.container.port;
  service.policy.name = service.name;
  read_commit(section, service);
  service.probe = read_probe(section.section("probe"), secrets, service.policy);
  service.policy.probe = fingerprint_of(service.probe);
  service.policy.scratch = service.container.scratch;
  service.route = read_route(section.section("route"));
  service.mask.add_secret(service.probe.password);
  const Section secret_files = section.section("container").section("env_files");
  for (const auto& [key, value] : service.container.environment) {
    secret_files.has(key) ? service.mask.add_secret(value) : service.mask.add_variable(key, value);
  }
  return service;
}

}  // namespace specreds
