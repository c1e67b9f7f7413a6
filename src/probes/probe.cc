#include "probes/probe.h"

#include <sys/socket.h>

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
                 .timeout = config.timeout})
          .status;
  if (status >= 500) fail(EIO, "HTTP status {}", status);
  return status >= 400 ? fmt::format("HTTP status {}", status) : "";
}

void probe_tcp(const ProbeConfig& config, const Endpoint& endpoint) {
  const Descriptor socket =
      connect_to({endpoint.address, endpoint.port}, Clock::now() + config.timeout);
  // A reset leaves no TIME_WAIT behind, which would use up the ports of a busy monitor.
  const linger reset{1, 0};
  setsockopt(socket.get(), SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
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
      probe_tcp(config, endpoint);
      break;
    case ProbeKind::kCommand:
      run(command_for(config.command, endpoint), config.timeout);
      break;
  }
  return "";
}

}  // namespace specreds
