// Health checks. Each one makes a new connection and changes nothing.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "base/finding.h"
#include "net/http.h"
#include "net/socket.h"

namespace specreds {

class Docker;

enum class ProbeKind { kPostgres, kMysql, kHttp, kTcp, kCommand, kRedis, kInside };

struct ProbeConfig {
  ProbeKind kind = ProbeKind::kTcp;
  std::chrono::milliseconds timeout{1000};
  /// A kernel accepts a connection at once however busy its server is, so this can be short.
  std::chrono::milliseconds connect_timeout{200};
  std::string user;
  std::string password;
  std::string database;
  std::string query = "SELECT 1";
  std::string path = "/";
  std::vector<std::string> command;  ///< For kInside, none means the image's health check.
  /// A service moves between hosts, so the name in its certificate is not checked.
  std::optional<TlsFiles> tls;
};

/// The way into an instance's container.
struct Inside {
  Docker* engine = nullptr;
  std::string container;
};

struct Verdict {
  Finding finding = Finding::kReady;
  std::string words;  ///< The server's, or the error. Empty if all is well.
};

/// Blocks for at most the timeout, unless it needs a Docker that is slow. The monitor goes through
/// start_probe(), which does not.
///
/// A server that turns the probe down (a wrong password, a bad query, too many clients) would be no
/// better after a failover. So any answer shows life, unless it says that the server is not
/// serving. Only the errors that a server gives once it has recovered show that it is ready.
Verdict probe(const ProbeConfig& config, const Endpoint& endpoint, const Inside& inside);

/// Differs between probes that could find different things. It does not cover the password.
std::string fingerprint_of(const ProbeConfig& config);

/// What the errno of a failed connection or exchange says about the server.
Finding finding_of(int error);

// These may throw Error instead, with such an errno.
Verdict probe_postgres(const ProbeConfig& config, const Endpoint& endpoint);
Verdict probe_mysql(const ProbeConfig& config, const Endpoint& endpoint);
Verdict probe_redis(const ProbeConfig& config, const Endpoint& endpoint);
Verdict probe_inside(const ProbeConfig& config, const Endpoint& endpoint, const Inside& inside);
Descriptor connect_for_probe(const ProbeConfig& config, const Endpoint& endpoint);
/// On that connection, so that a TLS handshake has the whole timeout.
HttpRequest request_for_probe(const ProbeConfig& config, const Endpoint& endpoint,
                              const Descriptor& socket);
/// Returns once the peer has accepted the connection.
void require_handshake(int socket, std::chrono::milliseconds limit);

}  // namespace specreds
