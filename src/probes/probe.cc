#include "probes/probe.h"

#include "base/error.h"
#include "net/endpoint_command.h"
#include "net/http.h"

namespace specreds {
namespace {

std::string probe_http(const ProbeConfig& config, const Endpoint& endpoint) {
  const long status =
      HttpClient()
          .send({.url =
                     "http://" + SocketAddress{endpoint.address, endpoint.port}.str() + config.path,
                 .timeout = config.timeout,
                 .connect_timeout = config.connect_timeout})
          .status;
  if (status >= 500) fail(EIO, "HTTP status {}", status);
  return status >= 400 ? fmt::format("HTTP status {}", status) : "";
}

}  // namespace

std::string probe(const ProbeConfig& config, const Endpoint& endpoint) {
  switch (config.kind) {
    case ProbeKind::kPostgres:
      return probe_postgres(config, endpoint);
    case ProbeKind::kMysql:
      return probe_mysql(config, endpoint);
    case ProbeKind::kHttp:
      return probe_http(config, endpoint);
    case ProbeKind::kTcp:
      connect_to({endpoint.address, endpoint.port}, Clock::now() + config.timeout);
      break;
    case ProbeKind::kCommand:
      run(command_for(config.command, endpoint), config.timeout);
      break;
  }
  return "";
}

}  // namespace specreds
