// How clients find the primary. docs/routes.md says what each kind guarantees.
#pragma once

#include <algorithm>
#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clients.h"
#include "net/socket.h"

namespace specreds {

class Ec2;

enum class RouteKind { kHaproxy, kEc2, kCommand };

struct RouteConfig {
  RouteKind kind = RouteKind::kHaproxy;
  std::vector<SocketAddress> sockets;
  std::string backend;
  std::string server;
  /// How long an unreachable HAProxy may hold up a failover. Without it, until it is back.
  std::optional<std::chrono::milliseconds> give_up_after;
  std::string allocation_id;
  std::string private_address;
  std::vector<std::string> command;

  /// Whether monitors on two machines would take one of the sockets for two different HAProxies.
  [[nodiscard]] bool has_local_socket() const {
    return std::any_of(sockets.begin(), sockets.end(),
                       [](const SocketAddress& socket) { return socket.is_local(); });
  }

  bool operator==(const RouteConfig&) const = default;
};

/// A leader that passes this has at least kLeaseMargin of its lease left. It throws otherwise.
using LeaseCheck = std::function<void()>;
inline constexpr std::chrono::seconds kLeaseMargin{2};

/// The calls block for a bounded time, throw Error, and may be repeated. One at a time.
class Route {
 public:
  virtual ~Route() = default;

  /// Has new clients wait until the next point(), if the route can. Open sessions go on.
  virtual void detain() {}
  /// Returns once no client can reach any instance other than `primary`. The result is a
  /// complaint if it has given up on part of the route.
  virtual std::string cut(const Endpoint& primary) = 0;
  /// Returns once clients reach `primary`, and changes nothing if they already do. The result is a
  /// complaint if only some of them do.
  virtual std::string point(const Endpoint& primary) = 0;
  /// As of the last cut() or point().
  [[nodiscard]] virtual RouteNews news() const { return {}; }
  /// How clients of `primary` have fared since the last call, if that was a moment ago, or else
  /// during this one. It takes under a second unless the route hangs, and disturbs no client. It
  /// alone may overlap the other calls.
  virtual Clients observe(const Endpoint& /*primary*/) { return Clients::kUnknown; }
  /// Throws unless clients could be led to each of `hosts`, and changes nothing. The result is
  /// warnings, each of which names its fix.
  virtual std::vector<std::string> check(const std::vector<Endpoint>& hosts) = 0;
  /// How often point() is worth repeating.
  [[nodiscard]] virtual std::chrono::milliseconds recheck_interval() const = 0;
};

/// A closed port. A backend with a backup server there keeps new clients trying while ours is out.
inline constexpr const char* kHaproxyNowhere = "127.0.0.1:1";

/// `ec2` is needed only by that kind.
std::unique_ptr<Route> make_route(const RouteConfig& config, std::shared_ptr<Ec2> ec2,
                                  LeaseCheck lease);

std::unique_ptr<Route> make_haproxy_route(const RouteConfig& config, LeaseCheck lease);
std::unique_ptr<Route> make_ec2_route(const RouteConfig& config, std::shared_ptr<Ec2> ec2,
                                      LeaseCheck lease);
std::unique_ptr<Route> make_command_route(const RouteConfig& config, LeaseCheck lease);

}  // namespace specreds
