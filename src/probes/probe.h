// Health checks. Each one makes a new connection and changes nothing.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "net/socket.h"

namespace specreds {

enum class ProbeKind { kPostgres, kMysql, kHttp, kTcp, kCommand };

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
  std::vector<std::string> command;
};

/// Blocks for at most the timeout, and throws Error for a miss.
///
/// A server that is up but turns the probe down (a wrong password, a bad query, too many clients)
/// would be no better after a failover. That counts as an answer, and the result is the complaint.
std::string probe(const ProbeConfig& config, const Endpoint& endpoint);

std::string probe_postgres(const ProbeConfig& config, const Endpoint& endpoint);
std::string probe_mysql(const ProbeConfig& config, const Endpoint& endpoint);

}  // namespace specreds
