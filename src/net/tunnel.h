// A plain two-way connection to an HTTP server, for what follows an upgraded request.
#pragma once

#include <optional>

#include "net/http.h"

namespace specreds {

/// No call blocks but the constructor. They throw Error. A peer that has gone is noticed by TCP's
/// keep-alive.
class Tunnel {
 public:
  /// Connects as `request` would, and sends nothing.
  explicit Tunnel(const HttpRequest& request);

  /// To poll, once a call below has made no progress.
  [[nodiscard]] int socket() const { return socket_; }
  /// Returns how much it took.
  std::size_t send(std::string_view bytes);
  /// What has arrived, which may be nothing; or no value at the end.
  std::optional<std::string> receive();
  void end_sending() const;

 private:
  HttpClient client_;
  int socket_ = -1;
};

}  // namespace specreds
