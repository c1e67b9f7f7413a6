#include "hosts/docker.h"

#include <poll.h>

#include <algorithm>
#include <charconv>

#include "base/error.h"
#include "base/json.h"
#include "base/text.h"
#include "hosts/driver_protocol.h"
#include "hosts/frames.h"

namespace specreds {
namespace {

constexpr std::string_view kNamePrefix = "specreds-";
/// Docker 20.10's API, and the last that the requests here were checked against. An engine whose
/// oldest is newer gets that one.
constexpr int kOldestMinor = 41;
constexpr int kEndpointMacMinor = 44;
constexpr std::size_t kMaxIdleClients = 4;
constexpr int kLastLines = 200;
constexpr std::size_t kMaxLineBytes = 8192;
constexpr std::size_t kMaxHeaderBytes = 65536;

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
  const std::uint64_t hash = stable_hash(str());
  std::string address = "0e";
  for (unsigned byte = 0; byte < 5; ++byte)
    address += fmt::format(":{:02x}", (hash >> (8 * byte)) & 0xff);
  return address;
}

HttpRequest Docker::request_for(const char* method, const std::string& path) const {
  const bool local = socket_.port == 0;
  return {.method = method,
          .url = (local ? "http://docker" : "https://" + socket_.str()) + path,
          .headers = {"Content-Type: application/json", "Expect:"},
          .unix_socket = local ? socket_.address : "",
          .tls = tls_};
}

HttpResponse Docker::send(const char* method, const std::string& path, const std::string& body,
                          std::chrono::milliseconds timeout) {
  HttpRequest request = request_for(method, path);
  request.body = body;
  request.timeout = timeout;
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
  if (response.body.find("Podman") != std::string::npos) {
    fail(EPROTONOSUPPORT, "{} is Podman's socket; SpecREDS needs Docker Engine", socket_.str());
  }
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
                          std::chrono::milliseconds timeout, std::initializer_list<long> also_fine,
                          const std::string& body) {
  HttpResponse response = send(method, "/v" + api_version() + path, body, timeout);
  if (!response.ok() && std::count(also_fine.begin(), also_fine.end(), response.status) == 0)
    refuse(response);
  return response;
}

void Docker::refuse(const HttpResponse& response) {
  if (const std::lock_guard lock(mutex_); response.status == 400) minor_version_ = 0;
  const Json reply = Json::parse(response.body.substr(0, 4096), nullptr, false);
  fail(response.status == 404 ? ENOENT : EIO, "Docker at {}: {}", socket_.str(),
       one_line(reply.is_object() ? reply.value("message", "")
                                  : fmt::format("HTTP status {}", response.status)));
}

Json Docker::get(const std::string& path) {
  return body_of(call("GET", path, kQuick));
}

Tunnel Docker::open_stream(const char* method, const std::string& path, const std::string& body,
                           std::string& rest) {
  // With HTTP/1.0, the answer to a request that is not upgraded comes without chunks.
  std::string request = fmt::format(
      "{} /v{}{} HTTP/1.0\r\nHost: docker\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n"
      "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{}",
      method, api_version(), path, body.size(), body);
  Tunnel tunnel(request_for("GET", "/"));
  const auto deadline = Clock::now() + kSlow;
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

Ending Docker::read_ending(const std::string& id) {
  const std::string path = "/containers/" + url_encode(id);
  const Json state = body_of(call("GET", path + "/json", kQuick)).at("State");
  Ending ending{state.value("ExitCode", 0), state.value("OOMKilled", false)};
  std::string output;
  try {
    Frames().add(
        call("GET", fmt::format("{}/logs?stdout=1&stderr=1&tail={}", path, kLastLines), kQuick)
            .body,
        [&](int /*descriptor*/, std::string_view bytes) { output += bytes; });
  } catch (const Error& error) {
    output = fmt::format("(its output cannot be read: {})", error.what());
  }
  const auto lines = split(output, "\r\n");
  for (auto line = lines.end() - std::min<long>(kLastLines, std::ssize(lines)); line != lines.end();
       ++line) {
    ending.last_lines.push_back(line->substr(0, kMaxLineBytes));
  }
  return ending;
}

Survey Docker::survey() {
  Survey survey;
  std::unique_lock lock(mutex_);
  const auto known = endings_;
  lock.unlock();
  std::map<std::string, Ending> endings;
  for (const Json& container :
       body_of(call("GET", "/containers/json?all=1&" + filter("label", kServiceLabel), kQuick))) {
    for (const Json& alias : container.at("Names")) {
      const std::string text = alias.get<std::string>().substr(1);
      const bool kept = text.starts_with(kKeptPrefix);
      const auto name = InstanceName::parse(text.substr(kept ? kKeptPrefix.size() : 0));
      if (name && kept) survey.kept.push_back(*name);
      if (!name || kept) continue;
      const std::string state = container.at("State");
      InstanceState& instance = survey.instances[*name];
      instance.running = state == "running" || state == "paused";
      if (state != "exited") continue;
      const std::string id = container.at("Id");
      try {
        instance.ending = endings[id] = known.contains(id) ? known.at(id) : read_ending(id);
      } catch (const Error&) {  // It is being removed, which does not make its host a bad one.
      }
    }
  }
  lock.lock();
  endings_ = std::move(endings);
  lock.unlock();

  HttpResponse report;
  try {
    report = call("GET", std::string("/volumes/") + kStatusVolume, kQuick);
  } catch (const Error& error) {
    fail(error.code(), "the volume driver does not answer ({})", error.what());
  }
  const Json status = body_of(report).at("Status");
  survey.host = status.value("host", Json());
  for (const auto& volume : status.at("volumes").items()) {
    if (const auto name = InstanceName::parse(volume.key())) {
      const Json& facts = volume.value();
      InstanceState& state = survey.instances[*name];
      state.mapped = facts.contains("phase");
      state.held = facts.value("held", false);
      state.disk_stalled = std::chrono::milliseconds(facts.value("stalled_ms", 0L));
      if (facts.contains("idle_ms")) state.disk_idle.emplace(facts.value("idle_ms", 0L));
      state.replication = Replication::within(facts);
      state.space = Space::within(facts);
    }
  }
  return survey;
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

void Docker::pull(const std::string& image) {
  // With no tag at all, Docker would pull every tag.
  const bool tagged = image.find_first_of(":@", image.rfind('/') + 1) != std::string::npos;
  const auto response =
      call("POST", "/images/create?fromImage=" + url_encode(image) + (tagged ? "" : "&tag=latest"),
           kCopy);
  // A failure after the first byte comes as the last line of the progress.
  const auto lines = split(response.body, "\r\n");
  const Json last = lines.empty() ? Json::object() : parse_json(lines.back(), "Docker's answer");
  if (last.contains("error"))
    fail(EIO, "cannot pull {}: {}", image, one_line(last.value("error", "")));
}

void Docker::create(const InstanceName& name,
                    const std::map<std::string, std::string>& volume_options, const Json& body) {
  const Json volume = body_of(call(
      "POST", "/volumes/create", kSlow, {},
      to_text({{"Name", name.str()}, {"Driver", "specreds"}, {"DriverOpts", volume_options}})));
  // Docker answers with an existing volume of that name, whatever it was asked for.
  for (const auto& [key, value] : volume_options) {
    if (!volume.at("Options").is_object() || volume.at("Options").value(key, "") != value) {
      fail(EEXIST, "another volume is called {}", name.str());
    }
  }
  call("POST", "/containers/create?name=" + name.str(), kSlow, {409}, to_text(body));
  if ((volume_options.contains("hold") || volume_options.contains("gate")) &&
      call("GET", "/containers/" + name.str() + "/json", kSlow).body.find(name.mac_address()) ==
          std::string::npos) {
    fail(EPROTO, "Docker at {} ignored the container's MAC address, so its traffic cannot be held",
         socket_.str());
  }
}

void Docker::start(const InstanceName& name, const ContainerConfig& container,
                   const std::map<std::string, std::string>& volume_options) {
  create(name, volume_options, container_body(name, container, minor_version()));
  call("POST", "/containers/" + name.str() + "/start", kMount, {304});
}

void Docker::create_for_repair(const InstanceName& name, const ContainerConfig& container,
                               const std::map<std::string, std::string>& volume_options,
                               const ShellCommand& command) {
  Json body = container_body(name, container, minor_version());
  body.update({{"Entrypoint", command.words},
               {"Cmd", Json::array()},
               {"WorkingDir", container.mount},
               {"Healthcheck", {{"Test", Json::array({"NONE"})}}},
               {"Tty", command.terminal},
               {"OpenStdin", true},
               {"StdinOnce", true}});
  if (!command.user.empty()) body["User"] = command.user;
  body.erase("StopSignal");
  body["HostConfig"].erase("PortBindings");
  // As process 1, the command would ignore Ctrl-C.
  body["HostConfig"]["Init"] = true;
  create(name, volume_options, body);
}

void Docker::release(const InstanceName& name) {
  call("DELETE", "/volumes/" + name.str() + std::string(kHoldSuffix), kQuick, {404});
}

void Docker::sync(const InstanceName& name) {
  call("DELETE", "/volumes/" + name.str() + std::string(kUnsyncedSuffix), kMount, {404});
}

void Docker::stop(const InstanceName& name, std::chrono::milliseconds grace) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(grace);
  call("POST", fmt::format("/containers/{}/stop?t={}", name.str(), seconds.count()), grace + kSlow,
       {304});
}

void Docker::remove(const InstanceName& name, bool other_volumes) {
  call("DELETE", fmt::format("/containers/{}?force=1&v={:d}", name.str(), other_volumes), kMount,
       {404});
  call("DELETE", "/volumes/" + name.str(), kMount, {404});
}

std::size_t Docker::kill_users_of(const std::string& volume) {
  const Json users = body_of(call("GET", "/containers/json?" + filter("volume", volume), kQuick));
  for (const Json& user : users) {
    call("POST", "/containers/" + url_encode(user.at("Id").get<std::string>()) + "/kill", kQuick,
         {409});
  }
  return users.size();
}

}  // namespace specreds
