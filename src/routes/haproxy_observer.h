// How the clients of one HAProxy fare: whether it can connect to the primary, and replies flow.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "routes/haproxy_api.h"

namespace specreds::haproxy {

/// The server that an Observer adds for a moment, to have HAProxy try a connection. It has no
/// weight, so it gets no client.
std::string scout_name(const RouteConfig& config);
void remove_scout(Api& api);

class Observer {
 public:
  /// As Route::observe(), but it may throw.
  Clients observe(Api& api, const Endpoint& primary);

 private:
  /// HAProxy adds a session to these when it ends.
  struct Totals {
    std::uint64_t request_bytes = 0;
    std::uint64_t reply_bytes = 0;
    std::uint64_t sessions = 0;
    std::uint64_t own_replies = 0;  ///< The error pages of `mode http`, which count as replies.
  };
  struct Flow {
    std::uint64_t request_bytes = 0;
    std::uint64_t reply_bytes = 0;
    bool to_primary = false;
    bool backlogged = false;
    bool waiting = false;  ///< It has asked since its last reply.
    bool connecting = false;
  };
  struct Sample {
    std::uint64_t serial = 0;
    Clock::time_point taken;
    /// On both sides of the list, so that the old bytes of a session that ends meanwhile never
    /// pass for new ones.
    Totals before;
    Totals after;
    std::map<std::string, Flow> flows;
  };

  static Sample take_sample(Api& api, const Server& server, const Endpoint& primary);
  /// Also works out who is waiting `now`.
  static Clients compare(const Sample& then, Sample& now);

  std::optional<Sample> last_;
};

}  // namespace specreds::haproxy
