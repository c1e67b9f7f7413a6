#include "volume/plugin.h"

#include <fcntl.h>
#include <sys/file.h>

#include <charconv>
#include <semaphore>

#include <httplib.h>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/wait.h"
#include "hosts/driver_protocol.h"
#include "volume/hold.h"
#include "volume/outside.h"
#include "volume/parts.h"
#include "volume/refusals.h"
#include "volume/space_record.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxRequestBytes = 1U << 20;
constexpr std::ptrdiff_t kMaxThreads = 4096;

/// Every volume may have a request that waits for Ceph, and the status must not queue behind them.
class ThreadPerRequest final : public httplib::TaskQueue {
 public:
  /// Nothing in cpp-httplib 0.11. In later releases, whether the request was taken.
  using Enqueued = decltype(std::declval<httplib::TaskQueue>().enqueue({}));

  Enqueued enqueue(std::function<void()> request) override {
    room_->acquire();
    auto serve = [room = room_, request = std::move(request)] {
      request();
      room->release();
    };
    try {
      leave_running("request", serve);
    } catch (const std::system_error&) {
      serve();
    }
    return static_cast<Enqueued>(true);
  }
  void shutdown() override {}

 private:
  using Room = std::counting_semaphore<kMaxThreads>;
  std::shared_ptr<Room> room_ = std::make_shared<Room>(kMaxThreads);
};

using Method = std::function<Json(const std::string& name, const Json& request)>;

void add_method(httplib::Server& server, const std::string& path, Method method) {
  server.Post(path, [method = std::move(method)](const httplib::Request& request,
                                                 httplib::Response& response) {
    std::string name;
    Json reply;
    try {
      Json body = request.body.empty() ? Json() : parse_json(request.body, "the request");
      if (body.is_null()) body = Json::object();
      name = body.value("Name", "");
      reply = method(name, body);
    } catch (const std::exception& error) {
      // Docker asks every driver about each new volume, so "no such volume" is routine.
      if (request.path != "/VolumeDriver.Get") log::warning(name, "{}", error.what());
      reply = {{"Err", error.what()}};
      response.status = 500;
    }
    response.set_content(to_text(reply), "application/vnd.docker.plugins.v1.2+json");
  });
}

Json summary(const std::string& name) {
  return {{"Name", name}, {"Mountpoint", Volumes::mountpoint(name).native()}};
}

/// The volume that a name of the form VOLUME.hold is about.
std::optional<std::string> held_volume(const std::string& name) {
  if (!name.ends_with(kHoldSuffix) || !is_plain_name(name, 255)) return std::nullopt;
  return name.substr(0, name.size() - kHoldSuffix.size());
}

/// The volume that a name with this suffix is about, unless a user has given a volume that name.
std::optional<std::string> volume_before(std::string_view suffix, const Volumes& volumes,
                                         const std::string& name) {
  if (!name.ends_with(suffix) || volumes.has(name)) return std::nullopt;
  return name.substr(0, name.size() - suffix.size());
}

/// The volume and the generation in a name of the form VOLUME.confirm.N.
std::optional<std::pair<std::string, std::uint64_t>> confirmation_in(const Volumes& volumes,
                                                                     const std::string& name) {
  const auto infix = name.rfind(kConfirmInfix);
  if (infix == std::string::npos || !InstanceName::parse(name.substr(0, infix)) ||
      volumes.has(name)) {
    return std::nullopt;
  }
  std::uint64_t generation = 0;
  const char* end = name.data() + name.size();
  const auto parsed = std::from_chars(&name[infix + kConfirmInfix.size()], end, generation);
  if (parsed.ptr != end || parsed.ec != std::errc()) return std::nullopt;
  return std::pair(name.substr(0, infix), generation);
}

Json outside_status(Volumes& volumes, Docker& engine, const std::string& name) {
  try {
    const OutsideFiles files = find_outside_files(engine, name);
    const auto is_empty = volumes.is_empty(name);
    return {{"layer", files.layer},
            {"volumes", files.volumes},
            {"disk_is_empty", is_empty ? Json(*is_empty) : Json()}};
  } catch (const std::exception& error) {
    return {{"error", error.what()}};
  }
}

/// Only from files in /run and the state directory, so that no disk can hold it up.
Json host_status(const Volumes& volumes, const HostSurvey& host) {
  Json all = Json::object();
  for (const auto& name : volumes.names()) {
    all[name]["held"] = is_held(name);
    if (const auto space = recorded_space(name)) all[name]["space"] = space->to_json();
  }
  for (const Mapping& mapping : list_mappings()) {
    if (mapping.volume.empty()) continue;
    all[mapping.volume]["phase"] = mapping.phase;
    all[mapping.volume]["stalled_ms"] = mapping.stalled_for.count();
    if (mapping.idle_for) all[mapping.volume]["idle_ms"] = mapping.idle_for->count();
    all[mapping.volume]["replication"] = mapping.replication.to_json();
  }
  return {{"version", 1}, {"volumes", all}, {"host", host.to_json()}};
}

void add_methods(httplib::Server& server, Volumes& volumes, Docker& engine,
                 const HostSurvey& host) {
  add_method(server, "/Plugin.Activate",
             [](auto&, auto&) { return Json{{"Implements", Json::array({"VolumeDriver"})}}; });
  add_method(server, "/VolumeDriver.Capabilities",
             [](auto&, auto&) { return Json{{"Capabilities", {{"Scope", "local"}}}}; });
  add_method(server, "/VolumeDriver.Create", [&](auto& name, const Json& request) {
    const Json options = request.value("Opts", Json());
    volumes.create(name, options.is_null() ? OptionMap() : options.get<OptionMap>());
    return Json::object();
  });
  add_method(server, "/VolumeDriver.Remove", [&](auto& name, auto&) {
    if (const auto held = held_volume(name)) {
      volumes.release(*held);
    } else if (const auto confirmation = confirmation_in(volumes, name)) {
      volumes.confirm(confirmation->first, confirmation->second);
    } else if (const auto unsynced = volume_before(kUnsyncedSuffix, volumes, name)) {
      volumes.sync(*unsynced);
    } else if (!volume_before(kOutsideSuffix, volumes, name) && !find_part(volumes, name)) {
      volumes.remove(name);
      remove_sent_files(name);
    }
    return Json::object();
  });
  add_method(server, "/VolumeDriver.Mount", [&](auto& name, const Json& request) {
    if (const auto part = find_part(volumes, name))
      return Json{{"Mountpoint", mount_part(volumes, *part, request.value("ID", "")).native()}};
    if (volumes.is_guarded(name)) refuse_unguardable_containers(engine, name);
    return Json{{"Mountpoint", volumes.mount(name, request.value("ID", "")).native()}};
  });
  add_method(server, "/VolumeDriver.Unmount", [&](auto& name, const Json& request) {
    const std::string user = request.value("ID", "");
    const auto part = find_part(volumes, name);
    part ? unmount_part(volumes, *part, user) : volumes.unmount(name, user);
    return Json::object();
  });
  add_method(server, "/VolumeDriver.Path", [&](auto& name, auto&) {
    return find_part(volumes, name) ? Json::object() : summary(name);
  });
  add_method(server, "/VolumeDriver.Get", [&](auto& name, auto&) {
    if (find_part(volumes, name) || confirmation_in(volumes, name))
      return Json{{"Volume", {{"Name", name}}}};
    Json volume = summary(name);
    if (name == kStatusVolume) {
      volume["Status"] = host_status(volumes, host);
      return Json{{"Volume", volume}};
    }
    if (const auto searched = volume_before(kOutsideSuffix, volumes, name);
        searched && volumes.has(*searched)) {
      volume["Status"] = outside_status(volumes, engine, *searched);
      return Json{{"Volume", volume}};
    }
    if (const auto unsynced = volume_before(kUnsyncedSuffix, volumes, name);
        unsynced && !Volumes::mountpoint(*unsynced).empty()) {
      return Json{{"Volume", volume}};
    }
    if (const auto held = held_volume(name); held && is_held(*held))
      return Json{{"Volume", volume}};
    volume["Status"] = volumes.options(name);
    volume["Status"].erase("files");
    if (const auto mapping = Volumes::mapping(name)) {
      volume["Status"]["device"] = mapping->device;
      volume["Status"]["phase"] = mapping->phase;
    }
    return Json{{"Volume", volume}};
  });
  add_method(server, "/VolumeDriver.List", [&](auto&, auto&) {
    Json list = Json::array();
    for (const auto& name : volumes.names()) list.push_back(summary(name));
    return Json{{"Volumes", list}};
  });
}

}  // namespace

Descriptor claim_host() {
  std::filesystem::create_directories("/run/specreds");
  auto lock = Descriptor::open("/run/specreds/driver.lock", O_RDWR | O_CREAT);
  if (!wait_until(2s, [&] { return flock(lock.get(), LOCK_EX | LOCK_NB) == 0; })) {
    fail(EBUSY, "another volume driver is running on this host");
  }
  return lock;
}

void serve_plugin(Volumes& volumes, Docker& local_engine, const HostSurvey& host,
                  const std::filesystem::path& socket) {
  httplib::Server server;
  server.new_task_queue = [] { return new ThreadPerRequest; };
  server.set_payload_max_length(kMaxRequestBytes);
  server.set_keep_alive_max_count(1);
  server.set_address_family(AF_UNIX);
  // A socket file takes its mode from the socket. Only root may mount.
  server.set_socket_options([](int descriptor) { fchmod(descriptor, 0600); });
  add_methods(server, volumes, local_engine, host);

  std::filesystem::create_directories(socket.parent_path());
  std::filesystem::remove(socket);
  if (!server.bind_to_port(socket, 1)) fail(EIO, "cannot listen on {}", socket.c_str());
  log::info("volume-driver", "listening on {}", socket.c_str());
  server.listen_after_bind();
}

}  // namespace specreds
