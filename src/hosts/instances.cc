// An instance's container and volume, from their creation to their removal.
#include "base/error.h"
#include "base/random.h"
#include "hosts/docker.h"
#include "hosts/driver_protocol.h"

namespace specreds {
namespace {

Json volume_mount(const std::string& volume, const std::string& target, bool read_only) {
  return {{"Type", "volume"},
          {"Source", volume},
          {"Target", target},
          {"ReadOnly", read_only},
          {"VolumeOptions", {{"NoCopy", true}, {"DriverConfig", {{"Name", "specreds"}}}}}};
}

Json host_mounts(const ContainerConfig& container) {
  Json mounts = Json::array();
  for (const auto& [target, source] : container.host_files)
    mounts.push_back(
        {{"Type", "bind"}, {"Source", source}, {"Target", target}, {"ReadOnly", true}});
  return mounts;
}

Json all_mounts(const std::string& volume, const ContainerConfig& container) {
  Json mounts = host_mounts(container);
  mounts.push_back(volume_mount(volume, container.mount, false));
  for (const auto& [target, entry] : container.paths)
    mounts.push_back(
        volume_mount(fmt::format("{}{}{}", volume, kOnDiskInfix, entry), target, false));
  for (const auto& [target, entry] : container.files)
    mounts.push_back(volume_mount(fmt::format("{}{}{}", volume, kSentInfix, entry), target, true));
  return mounts;
}

}  // namespace

Json Docker::container_body(const InstanceName& name, const ContainerConfig& container) {
  Json body = container.settings;
  Json host = body.value("HostConfig", Json::object());
  host.update({{"NetworkMode", "bridge"},
               // Only the monitor may decide that an instance runs.
               {"RestartPolicy", {{"Name", "no"}}},
               {"Mounts", all_mounts(name.str(), container)},
               {"Memory", container.memory_bytes},
               {"ShmSize", container.shared_memory_bytes},
               {"NanoCpus", static_cast<std::int64_t>(container.cpus * 1e9)}});
  if (container.max_processes > 0) host["PidsLimit"] = container.max_processes;
  // A gate cannot hold what a packet socket sends.
  if (container.probe_port != 0) host["CapDrop"].push_back("NET_RAW");
  body.update({{"Image", container.image}, {"User", container.user}, {"Env", Json::array()}});
  body["Labels"][kServiceLabel] = name.service;
  auto publish = [&](std::uint16_t port, std::uint16_t host_port) {
    const std::string key = fmt::format("{}/tcp", port);
    body["ExposedPorts"][key] = Json::object();
    host["PortBindings"][key].push_back(
        {{"HostIp", container.publish_address}, {"HostPort", std::to_string(host_port)}});
  };
  publish(container.port, container.host_port);
  if (container.probe_port != 0) publish(container.port, container.probe_port);
  for (const std::uint16_t port : container.extra_ports) publish(port, port);
  for (const auto& [key, value] : container.environment) {
    body["Env"].push_back(fmt::format("{}={}", key, value));
  }
  if (!container.command.empty()) body["Cmd"] = container.command;
  if (!container.stop_signal.empty()) body["StopSignal"] = container.stop_signal;
  if (minor_version() >= kEndpointMacMinor) {
    body["NetworkingConfig"]["EndpointsConfig"]["bridge"]["MacAddress"] = name.mac_address();
  } else {
    body["MacAddress"] = name.mac_address();
  }
  body["HostConfig"] = std::move(host);
  return body;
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
                   const std::map<std::string, std::string>& volume_options,
                   const std::function<void()>& before_mount) {
  create(name, volume_options, container_body(name, container));
  if (before_mount) before_mount();
  call("POST", "/containers/" + name.str() + "/start", kMount, {304});
}

void Docker::confirm(const InstanceName& name, std::uint64_t generation) {
  call("DELETE", fmt::format("/volumes/{}{}{}", name.str(), kConfirmInfix, generation), kSlow);
}

void Docker::create_for_repair(const InstanceName& name, const ContainerConfig& container,
                               const std::map<std::string, std::string>& volume_options,
                               const ShellCommand& command) {
  Json body = container_body(name, container);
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

void Docker::try_settings(const ContainerConfig& container) {
  Json body = container_body({"trial", 1}, container);
  body["Labels"].erase(kServiceLabel);
  body["HostConfig"]["Mounts"] = host_mounts(container);
  const std::string name = fmt::format("rehearsal-specreds-{:016x}", random_id());
  call("POST", "/containers/create?name=" + name, kSlow, {}, to_text(body));
  call("DELETE", "/containers/" + name + "?v=1", kSlow);
}

void Docker::release(const InstanceName& name) {
  if (call("DELETE", "/volumes/" + name.str() + std::string(kHoldSuffix), kQuick, {404}).ok())
    return;
  // It was released before; or else the driver died as it was asked, and writes may be in memory.
  const Json volumes = get(std::string("/volumes/") + kStatusVolume).at("Status").at("volumes");
  const Json volume = volumes.value(name.str(), Json::object());
  if (volume.value("held", false) || volume.value("phase", "") == "child")
    fail(EAGAIN, "its host has yet to confirm that");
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
  const HttpResponse found = call("GET", "/containers/" + name.str() + "/json", kMount, {404});
  const Json mounts = found.ok() ? body_of(found).value("Mounts", Json()) : Json();
  call("DELETE", fmt::format("/containers/{}?force=1&v={:d}", name.str(), other_volumes), kMount,
       {404});
  // Docker keeps a record of every name that a driver has answered for.
  for (const Json& mount : mounts) {
    if (const std::string part = mount.value("Name", ""); part.starts_with(name.str() + "."))
      call("DELETE", "/volumes/" + url_encode(part), kSlow, {404});
  }
  call("DELETE", "/volumes/" + name.str(), kMount, {404});
}

}  // namespace specreds
