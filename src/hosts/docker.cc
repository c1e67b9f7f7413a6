#include "hosts/docker.h"

#include <charconv>

#include "base/error.h"
#include "base/json.h"
#include "base/text.h"
#include "hosts/driver_protocol.h"

namespace specreds {
namespace {

constexpr std::string_view kNamePrefix = "specreds-";
constexpr const char* kServiceLabel = "specreds.service";
/// Docker 20.10's API, and the last that the requests here were checked against. An engine whose
/// oldest is newer gets that one.
constexpr int kOldestMinor = 41;
constexpr int kEndpointMacMinor = 44;
constexpr std::size_t kMaxIdleClients = 4;

constexpr auto kQuick = 3s;
constexpr auto kSlow = 30s;
/// Longer than Docker's own two minutes for a mount.
constexpr auto kMount = 130s;
constexpr auto kPull = 30min;

Json body_of(const HttpResponse& response) {
  return parse_json(response.body, "Docker's answer");
}

int minor_of(const std::string& version) {
  int minor = 0;
  if (version.starts_with("1."))
    std::from_chars(&version[2], version.data() + version.size(), minor);
  return minor;
}

std::string filter(const char* key, const std::string& value) {
  return "filters=" + url_encode(to_text({{key, Json::array({value})}}));
}

Json container_body(const InstanceName& name, const ContainerConfig& container, int api_minor) {
  Json host{
      {"NetworkMode", "bridge"},
      // Only the monitor may decide that an instance runs.
      {"RestartPolicy", {{"Name", "no"}}},
      {"Mounts", Json::array({{{"Type", "volume"},
                               {"Source", name.str()},
                               {"Target", container.mount},
                               {"VolumeOptions",
                                {{"NoCopy", true}, {"DriverConfig", {{"Name", "specreds"}}}}}}})},
      {"Memory", container.memory_bytes},
      {"ShmSize", container.shared_memory_bytes},
      {"NanoCpus", static_cast<std::int64_t>(container.cpus * 1e9)}};
  if (container.max_processes > 0) host["PidsLimit"] = container.max_processes;
  Json body{{"Image", container.image},
            {"User", container.user},
            {"Env", Json::array()},
            {"Labels", {{kServiceLabel, name.service}}}};
  auto publish = [&](std::uint16_t port, std::uint16_t host_port) {
    const std::string key = fmt::format("{}/tcp", port);
    body["ExposedPorts"][key] = Json::object();
    host["PortBindings"][key].push_back({{"HostPort", std::to_string(host_port)}});
  };
  publish(container.port, container.host_port);
  if (container.probe_port != 0) publish(container.port, container.probe_port);
  for (const std::uint16_t port : container.extra_ports) publish(port, port);
  for (const auto& [key, value] : container.environment) {
    body["Env"].push_back(fmt::format("{}={}", key, value));
  }
  if (!container.command.empty()) body["Cmd"] = container.command;
  if (!container.stop_signal.empty()) body["StopSignal"] = container.stop_signal;
  if (api_minor >= kEndpointMacMinor) {
    body["NetworkingConfig"]["EndpointsConfig"]["bridge"]["MacAddress"] = name.mac_address();
  } else {
    body["MacAddress"] = name.mac_address();
  }
  body["HostConfig"] = std::move(host);
  return body;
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

std::string InstanceName::str() const {
  return fmt::format("{}{}-{}", kNamePrefix, service, serial);
}

std::string InstanceName::mac_address() const {
  std::uint64_t hash = 0xcbf29ce484222325;  // FNV-1a: every release must get the same address.
  for (const char c : str()) hash = (hash ^ static_cast<std::uint8_t>(c)) * 0x100000001b3;
  std::string address = "0e";
  for (unsigned byte = 0; byte < 5; ++byte)
    address += fmt::format(":{:02x}", (hash >> (8 * byte)) & 0xff);
  return address;
}

HttpResponse Docker::send(const char* method, const std::string& path, const std::string& body,
                          std::chrono::milliseconds timeout) {
  const bool local = socket_.port == 0;
  const HttpRequest request{.method = method,
                            .url = (local ? "http://docker" : "https://" + socket_.str()) + path,
                            .body = body,
                            .headers = {"Content-Type: application/json", "Expect:"},
                            .timeout = timeout,
                            .unix_socket = local ? socket_.address : "",
                            .tls = tls_};
  std::unique_lock lock(mutex_);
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

int Docker::minor_version() {
  if (const std::lock_guard lock(mutex_); minor_version_ != 0) return minor_version_;
  const HttpResponse response = send("GET", "/version", "", kQuick);
  if (!response.ok()) fail(EIO, "Docker at {}: HTTP status {}", socket_.str(), response.status);
  const Json version = body_of(response);
  const int newest = minor_of(version.value("ApiVersion", ""));
  if (newest < kOldestMinor)
    fail(EPROTONOSUPPORT, "Docker at {} is older than 20.10", socket_.str());
  const std::lock_guard lock(mutex_);
  return minor_version_ = std::max(std::min(newest, kEndpointMacMinor),
                                   minor_of(version.value("MinAPIVersion", "")));
}

std::string Docker::api_version() {
  return fmt::format("1.{}", minor_version());
}

HttpResponse Docker::call(const char* method, const std::string& path,
                          std::chrono::milliseconds timeout, long also_fine,
                          const std::string& body) {
  HttpResponse response = send(method, "/v" + api_version() + path, body, timeout);
  if (response.ok() || response.status == also_fine) return response;
  if (const std::lock_guard lock(mutex_); response.status == 400) minor_version_ = 0;
  const Json reply = Json::parse(response.body.substr(0, 4096), nullptr, false);
  fail(EIO, "Docker at {}: {}", socket_.str(),
       one_line(reply.is_object() ? reply.value("message", "")
                                  : fmt::format("HTTP status {}", response.status)));
}

std::map<InstanceName, InstanceState> Docker::survey() {
  std::map<InstanceName, InstanceState> instances;
  for (const Json& container :
       body_of(call("GET", "/containers/json?all=1&" + filter("label", kServiceLabel), kQuick))) {
    for (const Json& alias : container.at("Names")) {
      if (const auto name = InstanceName::parse(alias.get<std::string>().substr(1))) {
        const std::string state = container.at("State");
        instances[*name].running = state == "running" || state == "paused";
      }
    }
  }
  HttpResponse report;
  try {
    report = call("GET", std::string("/volumes/") + kStatusVolume, kQuick);
  } catch (const Error& error) {
    fail(error.code(), "the volume driver does not answer ({})", error.what());
  }
  const Json volumes = body_of(report).at("Status").at("volumes");
  for (const auto& volume : volumes.items()) {
    if (const auto name = InstanceName::parse(volume.key())) {
      InstanceState& state = instances[*name];
      state.mapped = volume.value().contains("phase");
      state.held = volume.value().value("held", false);
      state.disk_stalled = std::chrono::milliseconds(volume.value().value("stalled_ms", 0L));
      state.replication = Replication::within(volume.value());
    }
  }
  return instances;
}

Json Docker::get(const std::string& path) {
  HttpResponse response;
  try {
    response = call("GET", path, kQuick, 404);
  } catch (const Error& error) {
    throw Error(error.code() == ENOENT ? ECONNREFUSED : error.code(), error.what());
  }
  if (!response.ok()) fail(ENOENT, "Docker at {} has no {}", socket_.str(), path);
  return body_of(response);
}

bool Docker::has_image(const std::string& image) {
  return call("GET", "/images/" + url_encode(image) + "/json", kSlow, 404).ok();
}

void Docker::pull(const std::string& image) {
  // With no tag at all, Docker would pull every tag.
  const bool tagged = image.find_first_of(":@", image.rfind('/') + 1) != std::string::npos;
  const auto response =
      call("POST", "/images/create?fromImage=" + url_encode(image) + (tagged ? "" : "&tag=latest"),
           kPull);
  // A failure after the first byte comes as the last line of the progress.
  const auto lines = split(response.body, "\r\n");
  const Json last = lines.empty() ? Json::object() : parse_json(lines.back(), "Docker's answer");
  if (last.contains("error"))
    fail(EIO, "cannot pull {}: {}", image, one_line(last.value("error", "")));
}

void Docker::start(const InstanceName& name, const ContainerConfig& container,
                   const std::map<std::string, std::string>& volume_options) {
  const std::string path = "/containers/" + name.str();
  const Json volume = body_of(call(
      "POST", "/volumes/create", kSlow, 0,
      to_text({{"Name", name.str()}, {"Driver", "specreds"}, {"DriverOpts", volume_options}})));
  // Docker answers with an existing volume of that name, whatever it was asked for.
  for (const auto& [key, value] : volume_options) {
    if (!volume.at("Options").is_object() || volume.at("Options").value(key, "") != value) {
      fail(EEXIST, "another volume is called {}", name.str());
    }
  }
  call("POST", "/containers/create?name=" + name.str(), kSlow, 409,
       to_text(container_body(name, container, minor_version())));
  if ((volume_options.contains("hold") || volume_options.contains("gate")) &&
      call("GET", path + "/json", kSlow).body.find(name.mac_address()) == std::string::npos) {
    fail(EPROTO, "Docker at {} ignored the container's MAC address, so its traffic cannot be held",
         socket_.str());
  }
  call("POST", path + "/start", kMount, 304);
}

void Docker::release(const InstanceName& name) {
  call("DELETE", "/volumes/" + name.str() + std::string(kHoldSuffix), kQuick, 404);
}

void Docker::stop(const InstanceName& name, std::chrono::milliseconds grace) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(grace);
  call("POST", fmt::format("/containers/{}/stop?t={}", name.str(), seconds.count()), grace + kSlow,
       304);
}

void Docker::remove(const InstanceName& name) {
  call("DELETE", "/containers/" + name.str() + "?force=1&v=1", kMount, 404);
  call("DELETE", "/volumes/" + name.str(), kMount, 404);
}

std::size_t Docker::kill_users_of(const std::string& volume) {
  const Json users = body_of(call("GET", "/containers/json?" + filter("volume", volume), kQuick));
  for (const Json& user : users) {
    call("POST", "/containers/" + url_encode(user.at("Id").get<std::string>()) + "/kill", kQuick,
         409);
  }
  return users.size();
}

}  // namespace specreds
