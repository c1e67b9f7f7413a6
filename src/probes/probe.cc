#include "probes/probe.h"

#include <poll.h>
#include <sys/socket.h>

#include <fmt/format.h>

#include "base/error.h"
#include "base/text.h"
#include "net/endpoint_command.h"
#include "net/http.h"

namespace specreds {
namespace {

Verdict probe_http(const ProbeConfig& config, const Endpoint& endpoint) {
  const Descriptor socket = connect_for_probe(config, endpoint);
  const long status = HttpClient().send(request_for_probe(config, endpoint, socket)).status;
  if (status < 400) return {};
  return {status >= 500 ? Finding::kErring : Finding::kReady,
          fmt::format("HTTP status {}", status)};
}

Verdict probe_command(const ProbeConfig& config, const Endpoint& endpoint) {
  try {
    run(command_for(config.command, endpoint), config.timeout);
    return {};
  } catch (const Error& error) {
    const bool ran = error.code() == EIO || error.code() == ETIMEDOUT;
    return {ran ? Finding::kFailed : Finding::kBlind, error.what()};
  }
}

}  // namespace

std::string fingerprint_of(const ProbeConfig& config) {
  return stable_digest(
      fmt::format("{} {} {} {} {} {} {} {}{}", static_cast<int>(config.kind),
                  config.timeout.count(), config.connect_timeout.count(), config.user,
                  config.database, config.query, config.path, fmt::join(config.command, "\n"),
                  config.tls ? " tls " + config.tls->ca + config.tls->certificate : ""));
}

Finding finding_of(int error) {
  switch (error) {
    case EMFILE:
    case ENFILE:
    case ENOMEM:
    case ENOBUFS:
    case EADDRNOTAVAIL:
    case ENOKEY:
      return Finding::kBlind;
    case ECONNREFUSED:
    case EHOSTUNREACH:
    case ENETUNREACH:
    case EPERM:
    case EACCES:
      return Finding::kUnreachable;
    case EPROTO:
    case EFBIG:
    case EKEYREJECTED:
      return Finding::kAlive;
    default:
      return Finding::kSilent;
  }
}

void require_handshake(int socket, std::chrono::milliseconds limit) {
  try {
    wait_for_socket(socket, POLLOUT, Clock::now() + limit);
  } catch (const Error&) {
    fail(EHOSTUNREACH, "no connection in time");
  }
  int error = 0;
  socklen_t length = sizeof error;
  getsockopt(socket, SOL_SOCKET, SO_ERROR, &error, &length);
  check(-error, "cannot connect");
}

Descriptor connect_for_probe(const ProbeConfig& config, const Endpoint& endpoint) try {
  return connect_to({endpoint.address, endpoint.port}, Clock::now() + config.connect_timeout);
} catch (const Error& error) {
  if (error.code() == ETIMEDOUT) fail(EHOSTUNREACH, "no connection in time");
  if (finding_of(error.code()) == Finding::kBlind) throw;
  fail(ECONNREFUSED, "cannot connect");
}

HttpRequest request_for_probe(const ProbeConfig& config, const Endpoint& endpoint,
                              const Descriptor& socket) {
  return {.url = fmt::format("{}://{}{}", config.tls ? "https" : "http",
                             SocketAddress{endpoint.address, endpoint.port}.str(), config.path),
          .timeout = config.timeout,
          .connect_timeout = config.timeout,
          .tls = config.tls.value_or(TlsFiles()),
          .socket = socket.get(),
          .checks_name = false};
}

Verdict probe(const ProbeConfig& config, const Endpoint& endpoint, const Inside& inside) {
  try {
    switch (config.kind) {
      case ProbeKind::kTcp:
        connect_to({endpoint.address, endpoint.port}, Clock::now() + config.timeout);
        return {};
      case ProbeKind::kRedis:
        return probe_redis(config, endpoint);
      case ProbeKind::kInside:
        return probe_inside(config, endpoint, inside);
      case ProbeKind::kPostgres:
        return probe_postgres(config, endpoint);
      case ProbeKind::kMysql:
        return probe_mysql(config, endpoint);
      case ProbeKind::kHttp:
        return probe_http(config, endpoint);
      case ProbeKind::kCommand:
        break;
    }
    return probe_command(config, endpoint);
  } catch (const std::exception& error) {
    return {finding_of(code_of(error)), error.what()};
  }
}

}  // namespace specreds
