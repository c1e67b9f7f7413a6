#include <libpq-fe.h>
#include <poll.h>

#include <array>
#include <memory>

#include "base/error.h"
#include "base/text.h"
#include "probes/probe.h"

namespace specreds {
namespace {

using Connection = std::unique_ptr<PGconn, decltype(&PQfinish)>;

/// libpq gives a failed connection's SQLSTATE only inside its verbose message. These are
/// authorisation, a missing database, too many clients, a write, and a bad query.
std::string complaint_or_miss(const char* verbose_message) {
  const std::string_view text = verbose_message;
  std::string message = one_line(text.substr(0, text.find("\nLOCATION:")));
  for (const char* state : {" 28P01:", " 28000:", " 3D000:", " 53300:", "ERROR: 25006:",
                            "ERROR: 42", "no password supplied"}) {
    if (message.find(state) != std::string::npos) return message;
  }
  fail(EIO, "{}", message);
}

Connection start_connecting(const ProbeConfig& config, const Endpoint& endpoint) {
  const std::string port = std::to_string(endpoint.port);
  const std::array keys{"hostaddr",
                        "port",
                        "user",
                        "password",
                        "dbname",
                        "options",
                        "gssencmode",
                        "application_name",
                        static_cast<const char*>(nullptr)};
  const std::array values{endpoint.address.c_str(),
                          port.c_str(),
                          config.user.c_str(),
                          config.password.c_str(),
                          config.database.c_str(),
                          "-c default_transaction_read_only=on",
                          "disable",
                          "specreds"};
  Connection connection(PQconnectStartParams(keys.data(), values.data(), 0), PQfinish);
  if (!connection) throw std::bad_alloc();
  PQsetErrorVerbosity(connection.get(), PQERRORS_VERBOSE);
  PQsetNoticeProcessor(
      connection.get(), [](void*, const char*) {}, nullptr);
  return connection;
}

}  // namespace

std::string probe_postgres(const ProbeConfig& config, const Endpoint& endpoint) {
  const auto deadline = Clock::now() + config.timeout;
  const Connection owner = start_connecting(config, endpoint);
  PGconn* connection = owner.get();
  if (PQstatus(connection) != CONNECTION_BAD) {
    wait_for_handshake(PQsocket(connection), config.connect_timeout);
  }
  for (auto step = PGRES_POLLING_WRITING; step != PGRES_POLLING_OK;
       step = PQconnectPoll(connection)) {
    if (PQstatus(connection) == CONNECTION_BAD)
      return complaint_or_miss(PQerrorMessage(connection));
    wait_for_socket(PQsocket(connection), step == PGRES_POLLING_READING ? POLLIN : POLLOUT,
                    deadline);
  }
  PQsetnonblocking(connection, 1);
  // This form takes only one statement, so the query cannot leave its read-only transaction.
  bool working = PQsendQueryParams(connection, config.query.c_str(), 0, nullptr, nullptr, nullptr,
                                   nullptr, 0) == 1;
  while (working && PQflush(connection) == 1)
    wait_for_socket(PQsocket(connection), POLLOUT, deadline);
  while (working && PQisBusy(connection) == 1) {
    wait_for_socket(PQsocket(connection), POLLIN, deadline);
    working = PQconsumeInput(connection) == 1;
  }
  if (!working) return complaint_or_miss(PQerrorMessage(connection));
  const std::unique_ptr<PGresult, decltype(&PQclear)> result(PQgetResult(connection), PQclear);
  const auto status = PQresultStatus(result.get());
  if (status == PGRES_TUPLES_OK || status == PGRES_COMMAND_OK) return "";
  return complaint_or_miss(PQresultErrorMessage(result.get()));
}

}  // namespace specreds
