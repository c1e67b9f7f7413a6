// One server in a backend of each HAProxy, moved through the runtime API.
#include <algorithm>
#include <atomic>
#include <future>

#include "base/error.h"
#include "base/text.h"
#include "base/thread.h"
#include "routes/haproxy_api.h"
#include "routes/haproxy_observer.h"
#include "routes/haproxy_presence.h"
#include "routes/route.h"

namespace specreds {
namespace haproxy {
namespace {

constexpr auto kCommandTimeout = 2s;
constexpr auto kObserveTimeout = 700ms;
constexpr auto kCloseLimit = 2500ms;
/// Longer than the sample's `timeout connect`, also that for two sites.
constexpr auto kLeaveLimit = 600ms;

bool is_waiting_room(const Server& server) {
  return server.target.str() == kHaproxyNowhere;
}

bool has_waiting_room(const Api::Backend& backend) {
  return std::any_of(backend.others.begin(), backend.others.end(), is_waiting_room);
}

/// Its client has closed at least its sending half. No command ends such a session, and it can
/// still carry the reply to a request that came before.
bool is_half_closed(const Session& session) {
  return session.connected && session.requests_ended && !session.replies_ended;
}

std::string about_half_closed(const Api& api, std::ptrdiff_t count) {
  return fmt::format(
      "it cannot end {} half-closed session{}, where a late reply could pass; add "
      "'timeout server-fin 500ms' to 'backend {}'",
      count, count == 1 ? "" : "s", api.config().backend);
}

/// Names a server that clients may be given instead of ours. It is the operator's, so it stays.
std::string about_other_servers(const Api& api, const Api::Backend& backend) {
  for (const Server& other : backend.others) {
    if (other.in_maintenance || !other.has_weight || is_waiting_room(other)) continue;
    return fmt::format(
        "clients may go to another server; remove the line 'server {} {}' from 'backend {}'",
        other.name, other.target.str(), api.config().backend);
  }
  return "";
}

/// Throws if no client can get to a server that has been set ready.
void require_usable(Api& api, const Server& server) {
  const std::string line =
      fmt::format("the line 'server {}' of 'backend {}'", server.name, api.config().backend);
  if (!server.has_weight) fail(EIO, "its server gets no clients; remove 'weight 0' from {}", line);
  if (!server.up) {
    fail(EIO, "its server stays {}; remove any 'track' or 'resolvers' from {}",
         api.statistics(server, server.name).text("status"), line);
  }
  const std::string frontend = api.statistics(server, "FRONTEND").text("status");
  if (frontend == "STOP" || frontend == "PAUSED")
    fail(EIO, "it accepts no clients; send it 'enable frontend {}'", api.config().backend);
}

/// Lets the sessions that are still connecting give up on the server, which is out of service. They
/// then wait for the next one, where shutting them would refuse their clients.
void let_newcomers_leave(Api& api, const Server& server) {
  auto is_connecting = [](const Session& one) { return !one.connected && !one.replies_ended; };
  (void)wait_until(
      kLeaveLimit,
      [&] {
        if (api.statistics(server, server.name).number("scur") == 0) return true;
        const std::vector<Session> sessions = api.sessions();
        return std::none_of(sessions.begin(), sessions.end(), is_connecting);
      },
      10ms);
}

/// Returns once no request that is sent from now on can be answered. docs/routes.md has the
/// reasoning. The result is a complaint if an earlier one still can.
std::string end_sessions(Api& api, const Server& server) {
  std::ptrdiff_t open = 0;
  std::ptrdiff_t half_closed = 0;
  (void)wait_until(
      kCloseLimit,
      [&] {
        api.change("shutdown sessions server " + api.path(server.name));
        open = half_closed = 0;
        if (api.statistics(server, server.name).number("scur") == 0) return true;
        const std::vector<Session> sessions = api.sessions();
        // They may just have ended. If not, this is a list that cannot be read.
        if (sessions.empty()) open = 1;
        bool worth_waiting = false;
        for (const Session& session : sessions) {
          open += session.requests_ended || session.replies_ended ? 0 : 1;
          half_closed += is_half_closed(session) ? 1 : 0;
          worth_waiting |= is_half_closed(session) && session.expires_soon;
        }
        return open == 0 && !worth_waiting;
      },
      20ms);
  if (open != 0) fail(ETIMEDOUT, "sessions to the old primary are still open; restart HAProxy");
  return half_closed == 0 ? "" : about_half_closed(api, half_closed);
}

std::string cut_one(Api& api, const SocketAddress& primary) {
  const Api::Backend backend = api.backend();
  std::string complaint;
  if (backend.ours.target != primary) {
    const std::string server = api.path(backend.ours.name);
    api.require_admin();
    api.change("set server " + server + " state maint");
    if (!api.backend().ours.in_maintenance) fail(EIO, "it did not take {} out of service", server);
    if (has_waiting_room(backend)) let_newcomers_leave(api, backend.ours);
    complaint = end_sessions(api, backend.ours);
  }
  return complaint.empty() ? about_other_servers(api, backend) : complaint;
}

void detain_one(Api& api) {
  const Api::Backend backend = api.backend();
  // Without one, this would only begin to refuse them sooner.
  if (has_waiting_room(backend) && !backend.ours.in_maintenance)
    api.change("set server " + api.path(backend.ours.name) + " state drain");
}

std::string point_one(Api& api, const SocketAddress& primary, const std::atomic<bool>& observing,
                      std::uint64_t& failed_connections) {
  Api::Backend backend = api.backend();
  const Server& now = backend.ours;
  const std::string server = api.path(now.name);
  for (const Server& other : backend.others) {
    if (other.name == scout_name(api.config()) && !observing) remove_scout(api);
  }
  if (now.target != primary) {
    cut_one(api, primary);
    const std::string reply = api.change(
        fmt::format("set server {} addr {} port {}", server, primary.address, primary.port));
    backend = api.backend();
    if (now.target != primary) fail(EIO, "it did not move {}: {}", server, one_line(reply));
  }
  if (now.in_maintenance || now.draining || now.checks_health || now.asks_agent || !now.up) {
    api.require_admin();
    // Only the monitor decides whether the primary serves. A check that was meant for another
    // set-up would keep clients from it.
    api.change_all({"disable health " + server, "disable agent " + server,
                    "set server " + server + " state ready",
                    "set server " + server + " health up"});
    backend = api.backend();
    if (now.in_maintenance || now.draining) fail(EIO, "it did not put {} in service", server);
  }
  require_usable(api, now);
  const Statistics line = api.statistics(now, now.name);
  failed_connections = line.number("econ") + line.number("wretr");
  return about_other_servers(api, backend);
}

std::vector<std::string> check_one(Api& api) {
  api.require_admin();
  const Api::Backend backend = api.backend();
  const Server& server = backend.ours;
  if (const std::string other = about_other_servers(api, backend); !other.empty())
    fail(EINVAL, "{}", other);
  const Statistics line = api.statistics(server, server.name);
  const std::string where =
      fmt::format("the line 'server {}' of 'backend {}'", server.name, api.config().backend);
  if (!line.text("tracked").empty())
    fail(EINVAL, "another server's health decides over ours; remove 'track' from {}", where);
  Server once_routed = server;
  once_routed.up |= server.in_maintenance || server.checks_health || server.asks_agent;
  require_usable(api, once_routed);

  std::vector<std::string> warnings;
  if (server.has_check) {
    warnings.push_back(
        "the monitor turns its server's checks off; remove 'check' and "
        "'agent-check' from " +
        where + ", and from 'default-server'");
  }
  if (line.number("scur") > 0) {
    const auto sessions = api.sessions();
    const auto lasting = std::count_if(sessions.begin(), sessions.end(), [](const Session& one) {
      return is_half_closed(one) && !one.expires_soon;
    });
    if (lasting > 0) warnings.push_back(about_half_closed(api, lasting));
  }
  return warnings;
}

class HaproxyRoute : public Route {
 public:
  HaproxyRoute(RouteConfig config, LeaseCheck lease)
      : config_(std::move(config)),
        lease_(std::move(lease)),
        failures_(config_.sockets.size()),
        observers_(config_.sockets.size()) {}

  /// One that fails only refuses clients for a moment, and the cut will name it.
  void detain() override {
    on_each(kObserveTimeout, [](Api& api, std::size_t /*index*/) { detain_one(api); });
  }

  std::string cut(const Endpoint& primary) override {
    if (std::exchange(cutting_for_, primary.serial) != primary.serial)
      cutting_since_ = Clock::now();
    news_ = {};
    const bool out_of_patience =
        config_.give_up_after && Clock::now() >= cutting_since_ + *config_.give_up_after;
    std::vector<std::string> complaints(config_.sockets.size());
    for (const Error& error : on_each(kCommandTimeout, [&](Api& api, std::size_t i) {
           complaints[i] = cut_one(api, {primary.address, primary.port});
         })) {
      // One that is not running has no sessions, and starts with its server disabled.
      if (error.code() == ECONNREFUSED) continue;
      news_.partial = true;
      if (!out_of_patience) throw Error(error);
      return error.what();
    }
    return first_of(complaints);
  }

  std::string point(const Endpoint& primary) override {
    const auto failures_before = failures_;
    std::vector<std::string> complaints(config_.sockets.size());
    const auto errors = on_each(kCommandTimeout, [&](Api& api, std::size_t i) {
      complaints[i] = point_one(api, {primary.address, primary.port}, observing_, failures_[i]);
    });
    news_ = {!errors.empty(), failures_ != failures_before};
    if (errors.size() == config_.sockets.size()) throw Error(errors.front());
    return errors.empty() ? first_of(complaints) : errors.front().what();
  }

  [[nodiscard]] RouteNews news() const override { return news_; }

  Clients observe(const Endpoint& primary) override {
    if (observing_.exchange(true)) return Clients::kUnknown;
    std::vector<Clients> seen(config_.sockets.size(), Clients::kUnknown);
    const auto errors = on_each(kObserveTimeout, [&](Api& api, std::size_t i) {
      seen[i] = observers_[i].observe(api, primary);
    });
    observing_ = false;
    for (const Clients verdict :
         {Clients::kServed, Clients::kIgnored, Clients::kIdle, Clients::kCutOff}) {
      if (std::find(seen.begin(), seen.end(), verdict) != seen.end()) return verdict;
    }
    const bool silent = std::any_of(errors.begin(), errors.end(), [](const Error& error) {
      return error.code() == ETIMEDOUT || error.code() == EHOSTUNREACH ||
             error.code() == ENETUNREACH;
    });
    return silent ? Clients::kUnasked : Clients::kUnknown;
  }

  std::vector<std::string> check(const std::vector<Endpoint>& /*hosts*/) override {
    std::vector<std::vector<std::string>> found(config_.sockets.size());
    const auto errors =
        on_each(kCommandTimeout, [&](Api& api, std::size_t i) { found[i] = check_one(api); });
    if (!errors.empty()) throw Error(errors.front());
    std::vector<std::string> warnings;
    for (std::size_t i = 0; i < found.size(); ++i) {
      for (const std::string& warning : found[i]) warnings.push_back(about(i, warning));
    }
    return warnings;
  }

  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 2s; }

 private:
  [[nodiscard]] std::string about(std::size_t socket, const std::string& text) const {
    return fmt::format("HAProxy at {}: {}", config_.sockets[socket].str(), text);
  }

  [[nodiscard]] std::string first_of(const std::vector<std::string>& complaints) const {
    for (std::size_t i = 0; i < complaints.size(); ++i) {
      if (!complaints[i].empty()) return about(i, complaints[i]);
    }
    return "";
  }

  /// Throws ECONNREFUSED only if that HAProxy is not running.
  Api connect(const SocketAddress& address, std::chrono::milliseconds timeout) {
    try {
      Api api(address, config_, lease_, timeout);
      if (address.is_unix()) note_reached(address.address, api.socket());
      return api;
    } catch (const Error& error) {
      if (error.code() != ENOENT) throw;
    }
    const std::string doubt = doubt_that_stopped(address.address);
    if (doubt.empty()) fail(ECONNREFUSED, "it is not running, and its socket is gone");
    fail(ENOENT, "{}", doubt);
  }

  std::vector<Error> on_each(std::chrono::milliseconds timeout,
                             const std::function<void(Api&, std::size_t)>& work) {
    std::vector<std::future<void>> results;
    for (std::size_t i = 0; i < config_.sockets.size(); ++i) {
      // The first one runs on this thread, and so do the others if no thread can be made.
      auto ask = [&, i] {
        Api api = connect(config_.sockets[i], timeout);
        work(api, i);
      };
      try {
        if (i > 0) results.push_back(in_parallel("haproxy", ask));
      } catch (const std::system_error&) {
      }
      if (results.size() == i) results.push_back(std::async(std::launch::deferred, ask));
    }
    std::vector<Error> errors;
    for (std::size_t i = 0; i < results.size(); ++i) {
      try {
        results[i].get();
      } catch (const std::exception& error) {
        errors.emplace_back(code_of(error), about(i, error.what()));
      }
    }
    return errors;
  }

  RouteConfig config_;
  LeaseCheck lease_;
  RouteNews news_;
  std::vector<std::uint64_t> failures_;  ///< Of each HAProxy's connections to the server.
  std::uint64_t cutting_for_ = 0;
  Clock::time_point cutting_since_;
  std::atomic<bool> observing_ = false;  ///< Whoever sets it has observers_.
  std::vector<Observer> observers_;
};

}  // namespace
}  // namespace haproxy

std::unique_ptr<Route> make_haproxy_route(const RouteConfig& config, LeaseCheck lease) {
  return std::make_unique<haproxy::HaproxyRoute>(config, std::move(lease));
}

}  // namespace specreds
