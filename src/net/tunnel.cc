#include "net/tunnel.h"

#include <curl/curl.h>
#include <sys/socket.h>

#include "base/error.h"

namespace specreds {

Tunnel::Tunnel(const HttpRequest& request) {
  client_.perform(request, true);
  curl_easy_getinfo(client_.handle_.get(), CURLINFO_ACTIVESOCKET, &socket_);
}

std::size_t Tunnel::send(std::string_view bytes) {
  std::size_t sent = 0;
  const CURLcode code = curl_easy_send(client_.handle_.get(), bytes.data(), bytes.size(), &sent);
  if (code != CURLE_OK && code != CURLE_AGAIN) fail(ECONNRESET, "the connection was lost");
  return sent;
}

std::optional<std::string> Tunnel::receive() {
  std::string bytes(65536, 0);
  std::size_t count = 0;
  const CURLcode code = curl_easy_recv(client_.handle_.get(), bytes.data(), bytes.size(), &count);
  if (code == CURLE_AGAIN) return "";
  if (code != CURLE_OK || count == 0) return std::nullopt;
  bytes.resize(count);
  return bytes;
}

void Tunnel::end_sending() const {
  shutdown(socket_, SHUT_WR);
}

}  // namespace specreds
