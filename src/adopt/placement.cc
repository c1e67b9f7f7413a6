#include "adopt/placement.h"

#include "base/error.h"
#include "base/text.h"
#include "hosts/driver_protocol.h"

namespace specreds::adopt {
namespace {

struct Publication {
  std::uint16_t host_port = 0;  ///< 0 if it is only exposed.
  std::string address;          ///< Empty for all.
};

std::uint16_t port_in(const std::string& text) {
  return static_cast<std::uint16_t>(std::strtoul(text.c_str(), nullptr, 10));
}

/// By Docker's name for the port, such as 5432/tcp.
std::map<std::string, Publication> publications_of(const Json& container) {
  std::map<std::string, Publication> all;
  const Json exposed = member<Json>(container.at("Config"), "ExposedPorts");
  for (const auto& port : exposed.items()) all[port.key()];
  const Json bindings = member<Json>(container.at("HostConfig"), "PortBindings");
  for (const auto& port : bindings.items()) {
    if (port.value().empty()) continue;
    const std::uint16_t chosen = port_in(member<std::string>(port.value()[0], "HostPort"));
    const auto address = member<std::string>(port.value()[0], "HostIp");
    all[port.key()] = {chosen == 0 ? port_in(port.key()) : chosen,
                       address == "0.0.0.0" ? "" : address};
  }
  return all;
}

std::uint16_t only_port(const std::map<std::string, Publication>& publications) {
  for (const bool published : {true, false}) {
    std::vector<std::uint16_t> ports;
    for (const auto& [name, publication] : publications) {
      if (name.ends_with("/tcp") && (publication.host_port != 0) == published)
        ports.push_back(port_in(name));
    }
    if (ports.size() == 1) return ports[0];
    if (ports.size() > 1)
      fail(EINVAL, "it has the ports {}; say with --port which one its clients use",
           fmt::join(ports, ", "));
  }
  fail(EINVAL, "it exposes no TCP port; say with --port which one its clients use");
}

/// A container need not declare its port, so one that Docker does not know of may still be right.
void check_port(const std::map<std::string, Publication>& publications, std::uint16_t port,
                Draft& draft) {
  if (publications.empty() || publications.contains(fmt::format("{}/tcp", port))) return;
  for (const auto& [name, publication] : publications) {
    if (name.ends_with("/tcp") && publication.host_port == port)
      fail(EINVAL, "{} is its port on the host; give the one inside it: --port {}", port,
           port_in(name));
  }
  draft.warnings.push_back(
      fmt::format("it neither publishes nor exposes the port {}; if it does not listen there, give "
                  "another --port",
                  port));
}

std::string tcp_name(const Draft& draft) {
  return draft.service["container"]["port"].dump() + "/tcp";
}

/// Where its clients have come so far.
std::uint16_t accustomed_port(const Json& container, const Draft& draft) {
  const std::uint16_t published = publications_of(container)[tcp_name(draft)].host_port;
  return published != 0 ? published : port_in(tcp_name(draft));
}

std::uint16_t first_free(std::uint16_t port, const std::set<std::uint16_t>& taken) {
  while (taken.contains(port)) port = port == UINT16_MAX ? 1024 : port + 1;
  return port;
}

std::vector<SocketAddress> usual_haproxies(const Config& config) {
  for (const ServiceConfig& service : config.services) {
    if (config.haproxies.empty() && !service.route.sockets.empty()) return service.route.sockets;
  }
  return config.haproxies;
}

}  // namespace

void draft_ports(const Config& config, const Json& container, std::uint16_t port,
                 const std::set<std::uint16_t>& in_use, Draft& draft) {
  auto publications = publications_of(container);
  Json& out = draft.service["container"];
  out["port"] = port = port != 0 ? port : only_port(publications);
  check_port(publications, port, draft);
  std::set<std::uint16_t> taken = in_use;
  taken.insert(kEntrancePort);
  for (const ServiceConfig& service : config.services) {
    taken.insert({service.container.host_port, service.policy.probe_port, service.drills.port});
    taken.insert(service.container.extra_ports.begin(), service.container.extra_ports.end());
  }
  const std::uint16_t accustomed = accustomed_port(container, draft);
  for (const SocketAddress& socket : usual_haproxies(config)) {
    // An HAProxy on a host needs the clients' port there for itself.
    const bool is_on_host = std::any_of(
        config.hosts.begin(), config.hosts.end(),
        [&](const auto& host) { return host.address == socket.address || host.docker.is_local(); });
    if (is_on_host) taken.insert(accustomed);
  }
  const std::uint16_t host_port = first_free(accustomed, taken);
  if (host_port != port) out["host_port"] = host_port;
  taken.insert(host_port);

  const Publication main = publications[tcp_name(draft)];
  if (main.host_port == 0 || !main.address.empty()) {
    out["publish_on"] = "host";
    draft.warnings.push_back(
        fmt::format("its port was {}. It is now on each host's address, as {}, and on every "
                    "address of HAProxy's "
                    "machine; firewall both, or give HAProxy's bind line an address",
                    main.host_port == 0 ? "not published" : "only on " + main.address, host_port));
  }
  for (const auto& [name, publication] : publications) {
    if (name == tcp_name(draft) || publication.host_port == 0) continue;
    const std::uint16_t extra = port_in(name);
    if (name.ends_with("/tcp") && publication.host_port == extra &&
        publication.address == main.address && taken.insert(extra).second) {
      out["extra_ports"].push_back(extra);
    } else {
      draft.left_out.push_back(fmt::format(
          "the port {}, because a further port must be TCP, have the same free number on the host, "
          "and be on the same address as the main one",
          name));
    }
  }
}

void draft_other_probe(const Json& container, const Json& image, const std::string& address,
                       const std::string& http_path, Draft& draft) {
  auto test_of = [](const Json& thing) {
    return member<Words>(member<Json>(member<Json>(thing, "Config"), "Healthcheck"), "Test");
  };
  Json& probe = draft.service["probe"];
  if (Words test = test_of(container); test.size() > 1) {
    const bool is_the_images = test == test_of(image);
    const Words start = test[0] == "CMD-SHELL" ? Words{"/bin/sh", "-c"} : Words();
    test.insert(test.erase(test.begin()), start.begin(), start.end());
    probe = {{"kind", is_the_images ? "healthcheck" : "exec"}};
    if (!is_the_images) probe["command"] = draft.command("probe", test);
    return;
  }
  if (!http_path.empty()) {
    probe = {{"kind", "http"}, {"path", http_path}};
    return;
  }
  const SocketAddress published{address, publications_of(container)[tcp_name(draft)].host_port};
  for (const char* path : {"/health", "/healthz", "/"}) {
    try {
      if (published.port == 0) break;
      if (HttpClient().send({.url = "http://" + published.str() + path, .timeout = 2s}).status >=
          400)
        continue;
      probe = {{"kind", "http"}, {"path", path}};
      return;
    } catch (const Error&) {
      break;
    }
  }
  probe = {{"kind", "tcp"}};
  draft.warnings.emplace_back(
      "its probe only connects, and so cannot tell a frozen or recovering server from a ready one; "
      "choose a better one if you can");
}

void try_probe(const ServiceConfig& service, const Json& container, const std::string& address,
               Draft& draft) {
  const std::uint16_t port = publications_of(container)[tcp_name(draft)].host_port;
  if (port == 0 || service.probe.kind == ProbeKind::kInside) return;
  const Verdict verdict = probe(service.probe, {.address = address, .port = port}, {});
  if (verdict.words.empty() || verdict.finding > Finding::kAlive) return;
  draft.warnings.push_back(
      fmt::format("it turns its probe down ({}){}; correct [service.probe]",
                  service.mask.apply(verdict.words, 300),
                  verdict.finding == Finding::kAlive ? ", so IT COULD NOT FAIL OVER" : ""));
}

void draft_route(const Config& config, const Json& container, Draft& draft) {
  Json& route = draft.service["route"];
  const RouteConfig* model = nullptr;
  std::set<std::uint16_t> taken;
  for (const ServiceConfig& service : config.services) {
    if (service.route.kind == RouteKind::kHaproxy) taken.insert(service.client_port);
    if (service.route.kind != RouteKind::kEc2) model = &service.route;
  }
  if (model != nullptr && model->kind == RouteKind::kCommand) {
    route = {{"kind", "command"}, {"command", model->command}};
    draft.warnings.emplace_back(
        "its route is the other services' command, which must learn of this one");
    return;
  }
  route = {{"kind", "haproxy"}};
  const auto sockets = model != nullptr ? model->sockets : config.haproxies;
  if (sockets.empty()) {
    route["sockets"] = Json::array({"/run/haproxy/admin.sock"});
    draft.warnings.emplace_back(
        "no other service shows where HAProxy is, so its route assumes one beside the monitor; see "
        "docs/routes.md");
  }
  for (const SocketAddress& socket : sockets) {
    taken.insert(socket.port);
    if (sockets != config.haproxies) route["sockets"].push_back(socket.str());
  }
  route["backend"] = draft.service["name"];
  if (model != nullptr && model->give_up_after)
    route["give_up_after"] = fmt::format("{}ms", model->give_up_after->count());
  const Json& out = draft.service["container"];
  const std::uint16_t client_port = first_free(accustomed_port(container, draft), taken);
  if (client_port != out.value("host_port", out["port"])) route["client_port"] = client_port;
}

}  // namespace specreds::adopt
