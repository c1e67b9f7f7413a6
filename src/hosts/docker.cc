#include "hosts/docker.h"

#include <poll.h>

#include <algorithm>
#include <charconv>
#include <future>

#include "base/error.h"
#include "base/json.h"
#include "base/text.h"
#include "base/thread.h"

namespace specreds {
namespace {

constexpr std::string_view kNamePrefix = "specreds-";
/// Docker 20.10's API, and the last that the requests here were checked against. An engine whose
/// oldest is newer gets that one.
constexpr int kOldestMinor = 41;
constexpr std::size_t kMaxIdleClients = 4;
constexpr std::size_t kMaxHeaderBytes = 65536;

int minor_of(const std::string& version) {
  int minor = 0;
  if (version.starts_with("1."))
    std::from_chars(&version[2], version.data() + version.size(), minor);
  return minor;
}

}  // namespace

std::optional<InstanceName> InstanceName::parse(std::string_view name) {
  const auto dash = name.rfind('-');
  if (!name.starts_with(kNamePrefix) || dash <= kNamePrefix.size()) return std::nullopt;
  InstanceName parsed{std::string(name.substr(kNamePrefix.size(), dash - kNamePrefix.size()))};
  std::from_chars(name.begin() + dash + 1, name.end(), parsed.serial);
  if (parsed.serial == 0 || parsed.str() != name) return std::nullopt;
  return parsed;
}

bool InstanceName::is_of_drill(std::string_view name) {
  return name.starts_with(of_drill("").str());
}

std::string InstanceName::str() const {
  if (serial == 0) return fmt::format("{}{}{}", kDrillPrefix, kNamePrefix, service);
  return fmt::format("{}{}-{}", kNamePrefix, service, serial);
}

std::string InstanceName::mac_address() const {
  const std::uint64_t hash = stable_hash(str());
  std::string address = "0e";
  for (unsigned byte = 0; byte < 5; ++byte)
    address += fmt::format(":{:02x}", (hash >> (8 * byte)) & 0xff);
  return address;
}

Json Docker::body_of(const HttpResponse& response) {
  return parse_json(response.body, "Docker's answer");
}

std::string Docker::filter(const char* key, const std::string& value) {
  return "filters=" + url_encode(to_text({{key, Json::array({value})}}));
}

void Docker::refresh_address() {
  if (socket_.port == 0 || is_ip_address(socket_.address)) return;
  MutexLock lock(mutex_);
  const std::string last = address_;
  lock.unlock();
  const std::string found = resolve(socket_.address, last);
  lock.lock();
  address_ = found;
}

HttpRequest Docker::request_for(const char* method, const std::string& path) {
  MutexLock lock(mutex_);
  if (address_.empty()) {
    lock.unlock();
    refresh_address();
    lock.lock();
  }
  const bool local = socket_.port == 0;
  const SocketAddress server{certificate_has_name_ ? socket_.address : address_, socket_.port};
  return {.method = method,
          .url = (local ? "http://docker" : "https://" + server.str()) + path,
          .headers = {"Content-Type: application/json", "Expect:"},
          .timeout = kQuick,
          .unix_socket = local ? socket_.address : "",
          .tls = tls_,
          .address = address_};
}

HttpResponse Docker::send(const HttpRequest& request) {
  MutexLock lock(mutex_);
  if (idle_clients_.empty()) idle_clients_.emplace_back();
  HttpClient client = std::move(idle_clients_.back());
  idle_clients_.pop_back();
  lock.unlock();
  try {
    HttpResponse response = client.send(request);
    lock.lock();
    if (idle_clients_.size() < kMaxIdleClients) idle_clients_.push_back(std::move(client));
    return response;
  } catch (const Error& error) {
    lock.lock();
    minor_version_ = 0;  // It may come back as another version.
    idle_clients_.clear();
    fail(error.code(), "Docker at {}: {}", socket_.str(), error.what());
  }
}

/// It comes first on every new connection, so this is where a host that is known by its name turns
/// out to have a certificate for its address, or the reverse.
HttpResponse Docker::ask_version() {
  try {
    return send(request_for("GET", "/version"));
  } catch (const Error& first) {
    MutexLock lock(mutex_);
    if (first.code() != EKEYREJECTED || address_.empty()) throw;
    certificate_has_name_ = !certificate_has_name_;
    lock.unlock();
    try {
      return send(request_for("GET", "/version"));
    } catch (const Error&) {
      lock.lock();
      certificate_has_name_ = true;
    }
    throw;
  }
}

std::string Docker::certificate() {
  minor_version();
  HttpRequest request = request_for("GET", "/version");
  request.wants_certificate = true;
  return HttpClient().send(request).certificate;
}

int Docker::minor_version() {
  if (const MutexLock lock(mutex_); minor_version_ != 0) return minor_version_;
  const HttpResponse response = ask_version();
  if (!response.ok()) fail(EIO, "Docker at {}: HTTP status {}", socket_.str(), response.status);
  const Json version = body_of(response);
  if (response.body.find("Podman") != std::string::npos) {
    fail(EPROTONOSUPPORT, "{} is Podman's socket; SpecREDS needs Docker Engine", socket_.str());
  }
  const int newest = minor_of(version.value("ApiVersion", ""));
  if (newest < kOldestMinor)
    fail(EPROTONOSUPPORT, "Docker at {} is older than 20.10", socket_.str());
  const MutexLock lock(mutex_);
  return minor_version_ = std::max(std::min(newest, kEndpointMacMinor),
                                   minor_of(version.value("MinAPIVersion", "")));
}

std::string Docker::api_version() {
  return fmt::format("1.{}", minor_version());
}

HttpResponse Docker::call(const char* method, const std::string& path,
                          std::chrono::milliseconds timeout, std::initializer_list<long> also_fine,
                          const std::string& body) {
  HttpRequest request = request_for(method, "/v" + api_version() + path);
  request.body = body;
  request.timeout = timeout;
  HttpResponse response = send(request);
  if (!response.ok() && std::count(also_fine.begin(), also_fine.end(), response.status) == 0)
    refuse(response);
  return response;
}

void Docker::refuse(const HttpResponse& response) {
  if (const MutexLock lock(mutex_); response.status == 400) minor_version_ = 0;
  const Json reply = Json::parse(response.body.substr(0, 4096), nullptr, false);
  fail(response.status == 404 ? ENOENT : EIO, "Docker at {}: {}", socket_.str(),
       one_line(reply.is_object() ? reply.value("message", "")
                                  : fmt::format("HTTP status {}", response.status)));
}

Json Docker::get(const std::string& path) {
  return body_of(call("GET", path, kQuick));
}

Tunnel Docker::open_stream(const char* method, const std::string& path, const std::string& body,
                           std::string& rest, std::chrono::seconds limit) {
  // With HTTP/1.0, the answer to a request that is not upgraded comes without chunks.
  std::string request = fmt::format(
      "{} /v{}{} HTTP/1.0\r\nHost: docker\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n"
      "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{}",
      method, api_version(), path, body.size(), body);
  Tunnel tunnel = connect();
  const auto deadline = Clock::now() + limit;
  for (; !request.empty(); request.erase(0, tunnel.send(request))) {
    wait_for_socket(tunnel.socket(), POLLOUT, deadline);
  }
  std::string head;
  while (head.find("\r\n\r\n") == std::string::npos) {
    const auto more = tunnel.receive();
    if (!more || head.size() > kMaxHeaderBytes)
      fail(ECONNRESET, "Docker at {} gave no answer", socket_.str());
    if (more->empty()) wait_for_socket(tunnel.socket(), POLLIN, deadline);
    head += *more;
  }
  rest = head.substr(head.find("\r\n\r\n") + 4);
  HttpResponse response{0, rest};
  std::from_chars(head.data() + head.find(' ') + 1, head.data() + head.size(), response.status);
  if (!response.ok() && response.status != 101) refuse(response);
  return tunnel;
}

std::optional<ContainerImage> Docker::find_image(const std::string& image) {
  const HttpResponse response = call("GET", "/images/" + url_encode(image) + "/json", kSlow, {404});
  if (!response.ok()) return std::nullopt;
  const Json found = body_of(response);
  auto list = [&](const char* path) {
    const Json::json_pointer pointer(path);
    return found.contains(pointer) && found.at(pointer).is_array() ? found.at(pointer)
                                                                   : Json::array();
  };
  const Json content = Json::array({list("/RootFS/Layers"), list("/Config/Env"),
                                    list("/Config/Entrypoint"), list("/Config/Cmd")});
  const Json digests = list("/RepoDigests");
  return ContainerImage{found.value("Id", ""), digests.empty() ? "" : digests[0].get<std::string>(),
                        stable_digest(to_text(content))};
}

void Docker::send_long(HttpRequest request, const std::string& what) {
  request.timeout = kCopy;
  const HttpResponse response = send(request);
  if (!response.ok()) refuse(response);
  // A failure after the first byte comes as the last line of the progress.
  const auto lines = split(response.body, "\r\n");
  const Json last = lines.empty() ? Json::object() : parse_json(lines.back(), "Docker's answer");
  if (last.contains("error")) fail(EIO, "cannot {}: {}", what, one_line(last.value("error", "")));
}

void Docker::pull(const std::string& image, const std::string& login) {
  // With no tag at all, Docker would pull every tag.
  const bool tagged = image.find_first_of(":@", image.rfind('/') + 1) != std::string::npos;
  HttpRequest request =
      request_for("POST", fmt::format("/v{}/images/create?fromImage={}{}", api_version(),
                                      url_encode(image), tagged ? "" : "&tag=latest"));
  if (!login.empty()) request.headers.push_back("X-Registry-Auth: " + login);
  send_long(std::move(request), "pull " + image);
}

void Docker::load_image(Docker& source, const std::string& image,
                        const std::function<void(std::uint64_t)>& progress) {
  std::string bytes;
  Tunnel saved =
      source.open_stream("GET", "/images/get?names=" + url_encode(image), "", bytes, kCopy);
  HttpRequest request = request_for("POST", "/v" + api_version() + "/images/load?quiet=1");
  std::uint64_t sent = 0;
  request.upload = [&]() -> std::string {
    while (bytes.empty()) {
      const auto more = saved.receive();
      if (!more) return {};
      if (more->empty()) wait_for_socket(saved.socket(), POLLIN, Clock::now() + kMount);
      bytes = *more;
    }
    progress(sent += bytes.size());
    return std::exchange(bytes, {});
  };
  send_long(std::move(request), "load " + image);
}

std::vector<std::string> Docker::paths_of_users(const std::string& volume,
                                                std::chrono::seconds limit) {
  std::vector<std::string> paths;
  for (const Json& user :
       body_of(call("GET", "/containers/json?" + filter("volume", volume), limit))) {
    paths.push_back("/containers/" + url_encode(user.at("Id").get<std::string>()));
  }
  return paths;
}

std::size_t Docker::kill_users_of(const std::string& volume) {
  const auto users = paths_of_users(volume, kQuick);
  for (const std::string& path : users) call("POST", path + "/kill", kQuick, {409});
  return users.size();
}

bool Docker::stop_users_of(const std::string& volume, std::chrono::seconds grace) {
  auto stop_one = [&](const std::string& path) {
    const Json container = body_of(call("GET", path + "/json", kSlow));
    if (container.at("HostConfig").at("RestartPolicy").at("Name") == "unless-stopped") return false;
    call("POST", fmt::format("{}/stop?t={}", path, grace.count()), grace + kSlow, {304, 404});
    return true;
  };
  std::vector<std::future<bool>> stops;
  for (const std::string& path : paths_of_users(volume, kSlow)) {
    stops.push_back(in_parallel("stop-container", [=] { return stop_one(path); }));
  }
  bool stopped_all = true;
  for (auto& one : stops) stopped_all &= one.get();
  return stopped_all;
}

}  // namespace specreds
