#include "config/service.h"

#include <algorithm>

#include "base/text.h"
#include "config/container.h"
#include "config/probe.h"
#include "hosts/volume_settings.h"

namespace specreds {
namespace {

void read_haproxy_route(const Section& section, const std::vector<SocketAddress>& usual,
                        RouteConfig& route) {
  section.allow({"kind", "sockets", "backend", "server", "client_port", "give_up_after"});
  route.sockets = section.has("sockets") || usual.empty() ? read_haproxy_sockets(section) : usual;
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

RouteConfig read_route(const Section& section, const std::vector<SocketAddress>& haproxies) {
  section.allow({"kind", "sockets", "backend", "server", "client_port", "give_up_after",
                 "allocation_id", "private_address", "command"});
  const std::string kind = section.one_of("kind", {"haproxy", "ec2", "command"});
  RouteConfig route;
  if (kind == "haproxy") read_haproxy_route(section, haproxies, route);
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
  if (!is_pipelined(service.commit)) return;
  service.policy.probe_port = port;
  for (const std::string& name : container.texts("cap_add")) {
    if (in_capitals(name).ends_with("NET_RAW")) {
      container.refuse("cap_add",
                       "is refused, because with NET_RAW a reply could get round the "
                       "gate of a pipelined commit mode");
    }
  }
}

void read_schedules(const Section& section, ServiceConfig& service) {
  constexpr std::chrono::days kYear{366};
  constexpr int kMaxKept = 500;
  const Section snapshots = section.section("snapshots");
  snapshots.allow({"every", "keep"});
  if (section.has("snapshots")) {
    if (!snapshots.has("every")) snapshots.refuse("every", R"(is missing; add one, such as "6h")");
    service.snapshots = {snapshots.duration("every", 1s, kYear, {}),
                         static_cast<std::size_t>(snapshots.integer("keep", 1, kMaxKept))};
  }
  const Section drills = section.section("drills");
  drills.allow({"every", "timeout", "port"});
  if (drills.has("every")) service.drills.every = drills.duration("every", 1s, kYear, {});
  service.drills.timeout = drills.duration("timeout", 1s, 24h, service.drills.timeout);
  service.drills.port = drills.port("port", 0);
}

}  // namespace

std::vector<SocketAddress> read_haproxy_sockets(const Section& section) {
  std::vector<SocketAddress> sockets;
  for (const std::string& socket : section.texts("sockets")) {
    sockets.push_back(section.parsed("sockets", [&] { return SocketAddress::parse(socket); }));
  }
  if (sockets.empty() || sockets.size() > 16) {
    section.refuse("sockets",
                   R"(must list 1 to 16 runtime sockets, such as ["/run/haproxy/admin.sock"])");
  }
  return sockets;
}

ServiceConfig read_service(const Section& section, const std::vector<SocketAddress>& haproxies,
                           Secrets secrets) {
  section.allow({"name", "disk", "filesystem", "mount_options", "format", "owner", "host_labels",
                 "aborts_before_final", "start_early", "commit", "unprotected_after", "copy_rate",
                 "container", "probe", "route", "snapshots", "drills"});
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
    section.parsed(key, [&] { return FilesystemSettings().read(key, section.text(key)); });
  }
  service.format = section.boolean("format", false);
  for (const std::string& label : section.texts("host_labels")) service.host_labels.insert(label);
  service.policy.aborts_before_final = static_cast<unsigned>(
      section.integer("aborts_before_final", 1, 1000, service.policy.aborts_before_final));
  service.container = read_container(section.section("container"), secrets, service.mask);
  service.policy.port = service.container.host_port;
  service.policy.container_port = service.container.port;
  service.policy.name = service.name;
  read_commit(section, service);
  service.policy.starts_early =
      section.boolean("start_early", true) && service.commit == CommitMode::kLocal;
  read_probe(section.section("probe"), secrets, service);
  service.policy.scratch = service.container.scratch;
  service.route = read_route(section.section("route"), haproxies);
  service.client_port = section.section("route").port("client_port", service.container.host_port);
  if (service.container.publishes_on_host_only && !service.route.private_address.empty()) {
    section.section("container")
        .refuse("publish_on",
                R"(must be "all", because clients come to the route's private_address)");
  }
  read_schedules(section, service);
  return service;
}

}  // namespace specreds
