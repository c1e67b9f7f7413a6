#include "monitor/web.h"

#include <httplib.h>

#include "base/error.h"
#include "base/thread.h"
#include "monitor/metrics.h"
#include "monitor/status.h"

namespace specreds {
namespace {

constexpr const char* kStatusPage =
#include "status_page.inc"
    ;
/// The page can reach nothing but this monitor.
constexpr const char* kPagePolicy =
    "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'";

Json status_json(const Board::Content& content) {
  Json services = Json::array();
  for (const auto& [name, status] : content.services) {
    services.push_back(service_json(name, status));
    services.back()["drill"] =
        content.counters.contains(name) ? content.counters.at(name).drill : Json();
  }
  return {{"leading", content.leading},
          {"leader", content.leader.empty() ? Json() : Json(content.leader)},
          {"problem", content.problem.empty() ? Json() : Json(content.problem)},
          {"services", services},
          {"hosts", hosts_json(content.hosts)},
          {"events", content.events}};
}

}  // namespace

void start_web_server(const SocketAddress& address, Board& board) {
  auto server = std::make_shared<httplib::Server>();
  server->new_task_queue = [] { return new httplib::ThreadPool(4); };
  server->set_payload_max_length(1024);
  server->set_keep_alive_max_count(1);
  // The library's default would let two monitors share the port.
  server->set_socket_options([](int socket) {
    const int on = 1;
    setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  });
  auto copy = [&board] {
    return board.with([](const Board::Content& content) { return content; });
  };
  server->set_default_headers(
      {{"X-Content-Type-Options", "nosniff"}, {"Cache-Control", "no-store"}});
  server->Get("/", [](const httplib::Request& /*request*/, httplib::Response& response) {
    response.set_header("Content-Security-Policy", kPagePolicy);
    response.set_content(kStatusPage, "text/html; charset=utf-8");
  });
  server->Get("/metrics", [copy](const httplib::Request& /*request*/, httplib::Response& response) {
    response.set_content(metrics_text(copy()), "text/plain; version=0.0.4");
  });
  server->Get("/status", [copy](const httplib::Request& /*request*/, httplib::Response& response) {
    response.set_content(to_text(status_json(copy())) + "\n", "application/json");
  });
  if (!server->bind_to_port(address.address, address.port)) {
    fail(EADDRINUSE, "cannot listen on {}; choose another address with --listen", address.str());
  }
  leave_running("web", [server] { server->listen_after_bind(); });
}

}  // namespace specreds
