#include "setup/haproxy_file.h"

#include <fmt/format.h>

#include "base/error.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

SocketAddress choose_socket(const Config& config, const std::string& wanted) {
  std::set<std::string> all;
  for (const SocketAddress& socket : config.haproxies) all.insert(socket.str());
  for (const ServiceConfig& service : config.services) {
    for (const SocketAddress& socket : service.route.sockets) all.insert(socket.str());
  }
  if (all.empty())
    fail(EINVAL, "the configuration names no HAProxy; add [haproxy] with its sockets");
  if (wanted.empty() ? all.size() > 1 : !all.contains(wanted))
    fail(EINVAL, "say with --socket which HAProxy this is for: {}", fmt::join(all, " or "));
  const std::string chosen = wanted.empty() ? *all.begin() : wanted;
  if (chosen.find_first_of(" \t#'\"\\$,") != std::string::npos || printable(chosen) != chosen)
    fail(EINVAL, "HAProxy would not read '{}' as one path", one_line(chosen));
  return SocketAddress::parse(chosen);
}

}  // namespace

std::string haproxy_section(const ServiceConfig& service) {
  // It bounds a handshake with the primary's host, and is also the pause between two tries.
  const std::chrono::milliseconds connect = is_remote(service.commit) ? 500ms : 50ms;
  return fmt::format(R"(
listen {0}
  bind :{1}
  server {2} {3} disabled
  # While there is no primary, a new client waits for up to a minute, unless it hangs up.
  server {2}-waiting {3} backup
  timeout connect {4}ms
  retries {5}
  option redispatch 1
  option abortonclose
)",
                     service.route.backend, service.client_port, service.route.server,
                     kHaproxyNowhere, connect.count(), 1min / connect);
}

std::string haproxy_file(const Config& config, const std::string& socket) {
  const SocketAddress own = choose_socket(config, socket);
  std::string text = fmt::format(R"(global
  stats socket {} level admin
  hard-stop-after 5s

defaults
  mode tcp
  # Idle connections of a pool stay open. Keep-alives find the peers that have gone.
  timeout client 24d
  timeout server 24d
  option tcpka
  # A session ends soon after its client has closed.
  timeout server-fin 500ms
)",
                                 own.str());
  std::map<std::uint16_t, std::string> owners{{own.port, "the runtime socket"}};
  for (const ServiceConfig& service : config.services) {
    const auto& sockets = service.route.sockets;
    if (std::find(sockets.begin(), sockets.end(), own) == sockets.end()) continue;
    // HAProxy would share the port's clients between the two.
    if (const auto [entry, fresh] = owners.emplace(service.client_port, service.name); !fresh) {
      fail(EINVAL,
           "{} and {} would both take clients on port {}; give one another route.client_port",
           entry->second, service.name, service.client_port);
    }
    text += haproxy_section(service);
  }
  return text;
}

}  // namespace specreds
