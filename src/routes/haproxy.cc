// One server in a backend of each HAProxy, moved through the runtime API.
#include <algorithm>
#include <future>

#include "base/error.h"
#include "base/text.h"
#include "routes/route.h"

namespace specreds {
namespace {

constexpr auto kCommandTimeout = 2s;
constexpr unsigned kForcedMaintenance = 0x01;

/// An interactive connection that HAProxy closes after one idle second. Every change is sent with
/// more of the lease left than that, so one that is delayed past the lease finds it closed.
class Session {
 public:
  Session(const SocketAddress& address, const RouteConfig& config, const LeaseCheck& lease)
      : config_(config),
        lease_(lease),
        server_(config.backend + "/" + config.server),
        socket_(connect_to(address, Clock::now() + kCommandTimeout)) {
    static_assert(kLeaseMargin > 1s);
    ask("prompt");
    const std::string reply = ask("set timeout cli 1");
    if (!reply.empty()) fail(EIO, "{}", one_line(reply));
  }

  struct ServerState {
    SocketAddress target;
    bool in_maintenance = false;
  };

  ServerState state() {
    // After a version line and a comment: be_id be_name srv_id srv_name srv_addr srv_op_state
    // srv_admin_state, and srv_port as the nineteenth field.
    for (const auto& line : split(ask("show servers state " + config_.backend), "\n")) {
      const auto fields = split(line);
      if (fields.size() < 19 || fields[0] == "#" || fields[3] != config_.server) continue;
      return {{fields[4], static_cast<std::uint16_t>(std::stoul(fields[18]))},
              (std::stoul(fields[6]) & kForcedMaintenance) != 0};
    }
    fail(ENOENT, "it has no server {0}; add 'server {1} 127.0.0.1:1 disabled' to 'backend {2}'",
         server_, config_.server, config_.backend);
  }

  void require_admin() {
    if (ask("show cli level") != "admin") fail(EACCES, "its 'stats socket' needs 'level admin'");
  }

  void cut(const SocketAddress& primary) {
    if (state().target == primary) return;
    require_admin();
    change("set server " + server_ + " state maint");
    if (!state().in_maintenance) fail(EIO, "it did not take {} out of service", server_);
    const bool closed = wait_until(kCommandTimeout, [&] {
      change("shutdown sessions server " + server_);
      return open_sessions() == 0;
    });
    if (!closed) fail(ETIMEDOUT, "sessions to the old primary are still open");
  }

  void point(const SocketAddress& primary) {
    auto is_there = [&] {
      const ServerState now = state();
      return now.target == primary && !now.in_maintenance;
    };
    if (is_there()) return;
    cut(primary);
    const std::string reply = change(
        fmt::format("set server {} addr {} port {}", server_, primary.address, primary.port));
    if (state().target == primary) change("set server " + server_ + " state ready");
    if (!is_there()) fail(EIO, "it did not move {}: {}", server_, one_line(reply));
  }

 private:
  std::string ask(const std::string& command) {
    const auto deadline = Clock::now() + kCommandTimeout;
    send_all(socket_, command + "\n", deadline);
    return std::string(trim(receive_until(socket_, "\n> ", deadline)));
  }

  std::string change(const std::string& command) {
    lease_();
    return ask(command);
  }

  unsigned long open_sessions() {
    // Servers only. The fields begin: pxname,svname,qcur,qmax,scur
    for (const auto& line : split(ask("show stat " + config_.backend + " 4 -1"), "\n")) {
      const auto fields = split(line, ",");
      if (fields.size() > 4 && fields[1] == config_.server) return std::stoul(fields[4]);
    }
    fail(EIO, "it has no statistics for {}", server_);
  }

  const RouteConfig& config_;
  const LeaseCheck& lease_;
  std::string server_;
  Descriptor socket_;
};

class HaproxyRoute : public Route {
 public:
  HaproxyRoute(RouteConfig config, LeaseCheck lease)
      : config_(std::move(config)), lease_(std::move(lease)) {}

  std::string cut(const Endpoint& primary) override {
    std::string complaint;
    if (std::exchange(cutting_for_, primary.serial) != primary.serial)
      cutting_since_ = Clock::now();
    const bool out_of_patience =
        config_.give_up_after && Clock::now() >= cutting_since_ + *config_.give_up_after;
    for (const Error& error : on_each([&](Session& one) {
           one.cut({primary.address, primary.port});
         })) {
      // One that is not running has no sessions, and starts with its server disabled.
      if (error.code() == ECONNREFUSED) continue;
      if (!out_of_patience) throw Error(error);
      complaint = error.what();
    }
    return complaint;
  }

  std::string point(const Endpoint& primary) override {
    const auto errors = on_each([&](Session& one) { one.point({primary.address, primary.port}); });
    if (errors.size() == config_.sockets.size()) throw Error(errors.front());
    return errors.empty() ? "" : errors.front().what();
  }

  void check() override {
    const auto errors = on_each([](Session& one) {
      one.require_admin();
      one.state();
    });
    if (!errors.empty()) throw Error(errors.front());
  }

  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 2s; }

 private:
  std::vector<Error> on_each(const std::function<void(Session&)>& work) {
    std::vector<std::future<void>> results;
    for (const SocketAddress& address : config_.sockets) {
      results.push_back(
          std::async(results.empty() ? std::launch::deferred : std::launch::async, [&] {
            Session session(address, config_, lease_);
            work(session);
          }));
    }
    std::vector<Error> errors;
    for (std::size_t i = 0; i < results.size(); ++i) {
      try {
        results[i].get();
      } catch (const std::exception& error) {
        errors.emplace_back(code_of(error), fmt::format("HAProxy at {}: {}",
                                                        config_.sockets[i].str(), error.what()));
      }
    }
    return errors;
  }

  RouteConfig config_;
  LeaseCheck lease_;
  std::uint64_t cutting_for_ = 0;
  Clock::time_point cutting_since_;
};

}  // namespace

std::unique_ptr<Route> make_haproxy_route(const RouteConfig& config, LeaseCheck lease) {
  return std::make_unique<HaproxyRoute>(config, std::move(lease));
}

}  // namespace specreds
