#include "config/config.h"

#include <algorithm>

#include <fmt/format.h>

#include "base/text.h"
#include "config/group.h"
#include "config/service.h"

namespace specreds {
namespace {

constexpr std::uint16_t kDockerTlsPort = 2376;

/// Remembers who took each thing that only one may have.
class Claims {
 public:
  void take(const Section& section, const char* key, const std::string& thing,
            const std::string& owner) {
    const auto [entry, fresh] = owners_.emplace(thing, owner);
    if (!fresh) {
      section.refuse(
          key, fmt::format("repeats {}, which '{}' has; each needs its own", thing, entry->second));
    }
  }

 private:
  std::map<std::string, std::string> owners_;
};

CephConfig read_ceph(const Section& section) {
  section.allow({"conf", "user", "keyring", "pool", "namespace", "group"});
  CephConfig ceph;
  if (section.has("conf")) ceph.arguments.push_back("--conf=" + section.path("conf").native());
  if (section.has("keyring"))
    ceph.arguments.push_back("--keyring=" + section.path("keyring").native());
  if (section.has("user")) {
    const std::string user = section.name("user");
    ceph.arguments.push_back((user.starts_with("client.") ? "--name=" : "--id=") + user);
  }
  if (section.has("pool")) ceph.group.pool = section.text("pool");
  ceph.group.rados_namespace = section.text("namespace", "");
  ceph.group.name = section.name("group", ceph.group.name);
  return ceph;
}

MonitorConfig read_monitor(const Section& section) {
  section.allow({"listen", "log_format", "event_hook", "probe_sources"});
  MonitorConfig monitor;
  if (const std::string listen = section.text("listen", "127.0.0.1:9787"); !listen.empty()) {
    monitor.listen = section.parsed("listen", [&] { return SocketAddress::parse(listen); });
    if (monitor.listen->port == 0) section.refuse("listen", R"(must be IP:PORT, or "" for none)");
  }
  if (section.one_of("log_format", {"text", "json"}, "text") == "json")
    monitor.log_format = log::Format::kJson;
  monitor.event_hook = section.command("event_hook");
  monitor.probe_sources = section.texts("probe_sources");
  for (const std::string& source : monitor.probe_sources) {
    if (!is_ipv4_address(source)) {
      section.refuse("probe_sources", "must list IPv4 addresses");
    }
  }
  return monitor;
}

TlsFiles read_tls(const Section& section, Secrets secrets) {
  section.allow({"ca", "certificate", "key"});
  for (const char* key : {"ca", "certificate", "key"}) {
    if (section.keys().empty()) break;
    if (!section.has(key))
      section.refuse(key, "is missing; mutual TLS needs ca, certificate and key");
    if (secrets == Secrets::kRead)
      section.parsed(key, [&] { return read_file(section.path(key)); });
  }
  return {section.path("ca"), section.path("certificate"), section.path("key")};
}

std::string read_url(const Section& section, const char* key, const std::string& fallback) {
  std::string url = section.text(key, fallback);
  if (url.ends_with('/')) url.pop_back();
  if (!url.starts_with("https://") && !url.starts_with("http://")) {
    section.refuse(key, "must start with https:// or http://");
  }
  return url;
}

Ec2Config read_ec2(const Section& section) {
  section.allow({"region", "endpoint", "metadata_endpoint", "pool_tag", "docker_port"});
  Ec2Config ec2{.region = section.name("region")};
  ec2.endpoint =
      read_url(section, "endpoint", fmt::format("https://ec2.{}.amazonaws.com", ec2.region));
  if (ec2.endpoint.starts_with("http://") && !ec2.endpoint.starts_with("http://127.0.0.1:")) {
    section.refuse("endpoint", "would send credentials in the clear; use https://");
  }
  ec2.metadata_endpoint = read_url(section, "metadata_endpoint", "http://169.254.169.254");
  ec2.docker_port = section.port("docker_port", kDockerTlsPort);
  if (section.has("pool_tag")) {
    const std::string tag = section.text("pool_tag");
    const auto equals = tag.find('=');
    if (equals == 0 || equals == std::string::npos)
      section.refuse("pool_tag", R"(must be "KEY=VALUE")");
    ec2.pool_tag_key = tag.substr(0, equals);
    ec2.pool_tag_value = tag.substr(equals + 1);
  }
  return ec2;
}

SocketAddress read_engine(const Section& section) {
  std::string socket = section.text("docker");
  for (const std::string_view scheme : {"unix://", "tcp://", "https://"}) {
    if (socket.starts_with(scheme)) socket.erase(0, scheme.size());
  }
  const auto colon = std::min(socket.find(':'), socket.size());
  const std::string name = socket.substr(0, colon);
  if (!is_dns_name(name) || is_ip_address(socket.substr(0, socket.rfind(':'))))
    return section.parsed("docker", [&] { return SocketAddress::parse(socket); });
  try {
    return {name, SocketAddress::parse("0.0.0.0" + socket.substr(colon)).port};
  } catch (const Error&) {
    section.refuse("docker", fmt::format(R"(needs a port, as in "tcp://{}:2376")", name));
  }
}

HostConfig read_host(const Section& section, const TlsFiles& tls) {
  section.allow({"name", "address", "docker", "labels", "ec2_instance", "site"});
  HostConfig host{section.name("name"), section.text("address")};
  if (!is_ipv4_address(host.address) && !is_dns_name(host.address))
    section.refuse("address", "must be an IPv4 address or a DNS name");
  host.docker =
      section.has("docker") ? read_engine(section) : SocketAddress{host.address, kDockerTlsPort};
  if (host.docker.port != 0 && tls.ca.empty()) {
    section.refuse(
        "docker",
        "is over TCP, which needs mutual TLS; add [docker_tls] with ca, certificate and key");
  }
  for (const std::string& label : section.texts("labels")) host.labels.insert(label);
  host.ec2_instance = section.name("ec2_instance", "");
  host.site = parse_site(section.one_of("site", {"first", "second"}, "first"));
  return host;
}

void claim_for_service(const Section& section, const ServiceConfig& service, Claims& claims) {
  auto take = [&](const Section& where, const char* key, const std::string& thing) {
    claims.take(where, key, thing, service.name);
  };
  take(section, "name", "the service name " + service.name);
  take(section, "disk", "the disk " + service.disk.str());
  const Section container = section.section("container");
  take(container, "host_port", fmt::format("the host port {}", service.container.host_port));
  if (service.policy.probe_port != 0) {
    take(container, "probe_port", fmt::format("the host port {}", service.policy.probe_port));
  }
  for (const auto port : service.container.extra_ports) {
    take(container, "extra_ports", fmt::format("the host port {}", port));
  }
  if (service.drills.port != 0) {
    take(section.section("drills"), "port", fmt::format("the host port {}", service.drills.port));
  }
  const Section route = section.section("route");
  const RouteConfig& config = service.route;
  for (const SocketAddress& socket : config.sockets) {
    take(route, "backend",
         fmt::format("the server {}/{} at {}", config.backend, config.server, socket.str()));
  }
  if (config.kind == RouteKind::kEc2) {
    take(route, "kind", "the address " + config.allocation_id + config.private_address);
  }
}

void check_hosts_of(const Section& section, const ServiceConfig& service, const Config& config) {
  const bool on_ec2 = service.route.kind == RouteKind::kEc2;
  if (on_ec2 && !config.ec2)
    section.section("route").refuse("kind", "'ec2' needs an [ec2] table with a region");
  bool has_host = config.ec2 && !config.ec2->pool_tag_key.empty();
  bool has_second_host = false;
  for (const HostConfig& host : config.hosts) {
    if (!host.has_labels(service.host_labels)) continue;
    if (host.site == Site::kSecond && !is_remote(service.commit)) continue;
    (host.site == Site::kFirst ? has_host : has_second_host) = true;
    if (on_ec2 && host.ec2_instance.empty()) {
      section.section("route").refuse(
          "kind", fmt::format("'ec2' needs ec2_instance on the host '{}'", host.name));
    }
  }
  if (!has_host) {
    section.refuse(section.has("host_labels") ? "host_labels" : "name",
                   "has no host to run on; add a [[host]] that has all of its host_labels");
  }
  if (is_remote(service.commit) && !has_second_host) {
    section.refuse("commit", R"(needs a [second_site], and a [[host]] with site = "second" that )"
                             "has all of the service's host_labels");
  }
}

}  // namespace

Config load_config(const std::filesystem::path& path, Secrets secrets) {
  return parse_config(read_file(path, kMaxConfigBytes), path, secrets);
}

Config parse_config(std::string_view text, const std::filesystem::path& path, Secrets secrets) {
  const toml::table table = parse_toml(text, path);
  const Section root(table, path, "");
  root.allow({"ceph", "monitor", "docker_tls", "ec2", "host", "service", "second_site", "group",
              "haproxy"});
  Config config{read_ceph(root.section("ceph")), read_monitor(root.section("monitor")),
                read_tls(root.section("docker_tls"), secrets)};
  if (root.has("second_site")) {
    const Section second = root.section("second_site");
    config.other_site = read_ceph(second);
    if (!second.has("conf") || second.path("conf") == root.section("ceph").path("conf")) {
      second.refuse("conf", "must name the ceph.conf of another cluster than [ceph]'s");
    }
  }
  root.section("haproxy").allow({"sockets"});
  if (root.has("haproxy")) config.haproxies = read_haproxy_sockets(root.section("haproxy"));
  if (root.has("ec2")) config.ec2 = read_ec2(root.section("ec2"));
  if (config.ec2 && !config.ec2->pool_tag_key.empty() && config.tls.ca.empty()) {
    root.section("ec2").refuse("pool_tag",
                               "needs mutual TLS; add [docker_tls] with ca, certificate and key");
  }
  // An empty file is more often a failed copy than a wish to watch nothing.
  if (root.keys().empty()) {
    root.refuse("host",
                "is missing, because the file is empty, as a shell's > in place of >> leaves it; "
                "put back a copy, or add a [[host]]");
  }
  if (!root.has("host") && !root.has("ec2"))
    root.refuse("host", "is missing; add a [[host]], or [ec2] with a pool_tag");

  Claims claims;
  for (const Section& section : root.sections("host")) {
    const HostConfig& host = config.hosts.emplace_back(read_host(section, config.tls));
    if (host.site == Site::kSecond && !config.other_site) {
      section.refuse("site", "needs a [second_site] table");
    }
    claims.take(section, "name", "the host name " + host.name, host.name);
    claims.take(section, "address", "the address " + host.address, host.name);
    claims.take(section, "docker", "the engine " + host.docker.str(), host.name);
  }
  for (const Section& section : root.sections("service")) {
    const ServiceConfig& service =
        config.services.emplace_back(read_service(section, config.haproxies, secrets));
    claim_for_service(section, service, claims);
    check_hosts_of(section, service, config);
  }
  for (const Section& section : root.sections("group")) read_group(section, config.services);
  return config;
}

HostConfig host_named(const std::vector<HostConfig>& hosts, const std::string& name) {
  std::vector<std::string> names;
  for (const HostConfig& host : hosts) {
    if (host.name == name) return host;
    names.push_back(host.name);
  }
  fail(ENOENT, "the configuration has no host '{}'; it has: {}", one_line(name),
       fmt::join(names, ", "));
}

Site parse_site(std::string_view text) {
  if (text == "first") return Site::kFirst;
  if (text == "second") return Site::kSecond;
  fail(EINVAL, "the site '{}' is neither 'first' nor 'second'", text);
}

Config for_site(Config config, Site site) {
  std::erase_if(config.hosts, [&](const HostConfig& host) { return host.site != site; });
  if (site == Site::kFirst) return config;
  if (!config.other_site) fail(EINVAL, "the configuration has no [second_site]");
  config.site = site;
  std::swap(config.ceph, *config.other_site);
  std::erase_if(config.services, [](const auto& service) { return !is_remote(service.commit); });
  if (config.ec2) config.ec2->pool_tag_key.clear();
  return config;
}

}  // namespace specreds
