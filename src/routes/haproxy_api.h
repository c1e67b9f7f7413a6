// A connection to HAProxy's runtime API, and what its answers say about one backend.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "routes/route.h"

namespace specreds::haproxy {

/// A line of `show servers state`.
struct Server {
  std::string backend_id;
  std::string name;
  SocketAddress target;
  bool up = false;
  bool in_maintenance = false;  ///< By a command, or by `disabled`.
  bool draining = false;
  bool has_weight = false;
  bool has_check = false;  ///< Of either kind, even if it is turned off.
  bool checks_health = false;
  bool asks_agent = false;
};

/// A line of `show stat`.
struct Statistics {
  std::map<std::string, std::string> columns;

  /// Empty, or 0, if this version has no such column.
  [[nodiscard]] std::string text(const std::string& column) const;
  [[nodiscard]] std::uint64_t number(const std::string& column) const;
};

/// An entry of `show sess all`: one client's connection, and the one to the server.
struct Session {
  std::string id;
  std::string peer;  ///< The address that the server had when it began, if HAProxy says.
  bool connected = false;
  bool requests_ended = false;  ///< It takes nothing more from the client to the server.
  bool replies_ended = false;   ///< It reads nothing more from the server.
  bool expires_soon = false;    ///< Within two seconds, unless the server sends something.
  bool backlogged = false;      ///< It holds bytes for which the client has no room yet.
  std::optional<std::uint64_t> request_bytes;
  std::optional<std::uint64_t> reply_bytes;
};

/// Reads `show sess all` a line at a time, since that has every session of every backend.
class SessionReader {
 public:
  SessionReader(std::string backend, std::string server)
      : backend_(std::move(backend)), server_(std::move(server)) {}
  void read(std::string_view line);
  /// Those of the server.
  std::vector<Session> finish();

 private:
  void end_entry();

  std::string backend_;
  std::string server_;
  std::vector<Session> sessions_;
  Session entry_;
  std::string part_;  ///< The name that began the last line that was not a continuation.
  bool in_backend_ = false;
  bool on_server_ = false;
};

/// An interactive connection that HAProxy closes after one idle second. Every change is sent with
/// more of the lease left than that, so one that is delayed past the lease finds it closed.
class Api {
 public:
  /// `timeout` is for each command.
  Api(const SocketAddress& address, const RouteConfig& config, const LeaseCheck& lease,
      std::chrono::milliseconds timeout);

  [[nodiscard]] const RouteConfig& config() const { return config_; }
  [[nodiscard]] const Descriptor& socket() const { return socket_; }
  /// BACKEND/SERVER, as commands want it.
  [[nodiscard]] std::string path(const std::string& server) const {
    return config_.backend + "/" + server;
  }

  std::string ask(const std::string& command);
  std::string change(const std::string& command) { return change_all({command}); }
  /// Sends them together, and returns the first one's answer.
  std::string change_all(const std::vector<std::string>& commands);
  void require_admin();

  struct Backend {
    Server ours;
    std::vector<Server> others;
  };
  /// Throws unless it has the route's server.
  Backend backend();
  /// `name` is a server, or FRONTEND. There are no columns if the backend has no such line.
  Statistics statistics(const Server& ours, const std::string& name);
  /// Those of the route's server.
  std::vector<Session> sessions();

 private:
  void read_answer(const std::function<void(std::string_view)>& on_line);
  std::string read_text();

  const RouteConfig& config_;
  const LeaseCheck& lease_;
  std::chrono::milliseconds timeout_;
  Descriptor socket_;
  std::string unread_;
};

}  // namespace specreds::haproxy
