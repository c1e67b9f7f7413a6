// A blocking HTTP client.
#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace specreds {

/// Paths of PEM files.
struct TlsFiles {
  std::string ca;
  std::string certificate;
  std::string key;

  bool operator==(const TlsFiles&) const = default;
};

struct HttpRequest {
  std::string method = "GET";
  std::string url;
  std::string body;
  std::vector<std::string> headers;  ///< "Name: value"
  std::chrono::milliseconds timeout{5000};
  std::chrono::milliseconds connect_timeout{5000};
  std::string unix_socket;
  TlsFiles tls;
  std::string aws_scope;        ///< "REGION:SERVICE", to sign the request with Signature Version 4.
  std::string aws_credentials;  ///< "KEY_ID:SECRET"
};

struct HttpResponse {
  long status = 0;
  std::string body;

  [[nodiscard]] bool ok() const { return status >= 200 && status < 300; }
};

/// Keeps its connections open between requests. For one thread at a time. It follows no redirect
/// and uses no proxy.
class HttpClient {
 public:
  static constexpr std::size_t kMaxBodyBytes = 32U << 20;

  HttpClient();
  /// Throws Error if there is no response.
  HttpResponse send(const HttpRequest& request) { return perform(request, false); }

 private:
  friend class Tunnel;
  HttpResponse perform(const HttpRequest& request, bool only_connect);

  std::unique_ptr<void, void (*)(void*)> handle_;
};

std::string url_encode(std::string_view text);

}  // namespace specreds
