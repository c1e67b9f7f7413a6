#include "net/http.h"

#include <curl/curl.h>
#include <sys/socket.h>

#include <array>

#include "base/error.h"
#include "base/files.h"

namespace specreds {
namespace {

void* new_handle() {
  static const CURLcode kStarted = curl_global_init(CURL_GLOBAL_DEFAULT);
  void* handle = kStarted == CURLE_OK ? curl_easy_init() : nullptr;
  if (handle == nullptr) fail(ENOMEM, "cannot start libcurl");
  return handle;
}

std::size_t append_body(char* data, std::size_t /*one*/, std::size_t size, void* target) {
  auto& body = *static_cast<std::string*>(target);
  if (body.size() + size > HttpClient::kMaxBodyBytes) return 0;
  body.append(data, size);
  return size;
}

}  // namespace

HttpClient::HttpClient() : handle_(new_handle(), curl_easy_cleanup) {}

HttpResponse HttpClient::perform(const HttpRequest& request, bool only_connect) {
  CURL* curl = handle_.get();
  curl_easy_reset(curl);
  auto set_text = [&](CURLoption option, const std::string& value) {
    if (!value.empty()) curl_easy_setopt(curl, option, value.c_str());
  };
  std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)> headers(nullptr, curl_slist_free_all);
  for (const std::string& header : request.headers) {
    if (header.find_first_of("\r\n") != std::string::npos)
      fail(EINVAL, "a header has a line break");
    headers.reset(curl_slist_append(headers.release(), header.c_str()));
  }
  HttpResponse response;
  std::array<char, CURL_ERROR_SIZE> detail{};
  const std::string signing = request.aws_scope.empty() ? "" : "aws:amz:" + request.aws_scope;
  set_text(CURLOPT_URL, request.url);
  set_text(CURLOPT_UNIX_SOCKET_PATH, request.unix_socket);
  set_text(CURLOPT_CAINFO, request.tls.ca);
  set_text(CURLOPT_SSLCERT, request.tls.certificate);
  set_text(CURLOPT_SSLKEY, request.tls.key);
  set_text(CURLOPT_AWS_SIGV4, signing);
  set_text(CURLOPT_USERPWD, request.aws_credentials);
  if (!request.tls.ca.empty()) curl_easy_setopt(curl, CURLOPT_CAPATH, nullptr);
  if (request.method == "POST" || request.method == "PUT") {
    curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE, static_cast<long>(request.body.size()));
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, request.body.c_str());
  }
  set_text(CURLOPT_CUSTOMREQUEST, request.method);
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, "http,https");
  curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
  curl_easy_setopt(curl, CURLOPT_PROXY, "");
  curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, only_connect ? 1L : 0L);
  curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, static_cast<long>(request.timeout.count()));
  curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS,
                   static_cast<long>(request.connect_timeout.count()));
  // A long request then ends soon after its host does.
  curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
  curl_easy_setopt(curl, CURLOPT_TCP_KEEPIDLE, 2L);
  curl_easy_setopt(curl, CURLOPT_TCP_KEEPINTVL, 1L);
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, detail.data());
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, append_body);
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &response.body);

  const CURLcode code = curl_easy_perform(curl);
  curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &response.status);
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, nullptr);
  if (code == CURLE_WRITE_ERROR) fail(EFBIG, "the response is over {} bytes", kMaxBodyBytes);
  // libcurl's own words for these two include a duration, so they would differ every time.
  if (code == CURLE_OPERATION_TIMEDOUT) {
    curl_off_t ready_after = 0;
    curl_easy_getinfo(curl, CURLINFO_PRETRANSFER_TIME_T, &ready_after);
    if (ready_after == 0) fail(EHOSTUNREACH, "no connection in time");
    fail(ETIMEDOUT, "no answer in time");
  }
  if (code == CURLE_COULDNT_CONNECT) {
    check_system(Descriptor(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)).get(),
                 "cannot make a socket");  // libcurl reports that as the peer's fault.
    fail(ECONNREFUSED, "cannot connect");
  }
  if (code == CURLE_UNSUPPORTED_PROTOCOL || code == CURLE_WEIRD_SERVER_REPLY)
    fail(EPROTO, "the answer is not HTTP");
  if (code != CURLE_OK) fail(EIO, "{}", detail[0] != 0 ? detail.data() : curl_easy_strerror(code));
  return response;
}

std::string url_encode(std::string_view text) {
  if (text.empty()) return {};
  const std::unique_ptr<char, decltype(&curl_free)> encoded(
      curl_easy_escape(nullptr, text.data(), static_cast<int>(text.size())), curl_free);
  if (!encoded) throw std::bad_alloc();
  return encoded.get();
}

}  // namespace specreds
