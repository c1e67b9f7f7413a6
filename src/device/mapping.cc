#include "device/mapping.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "base/error.h"
#include "base/json.h"
#include "base/process.h"
#include "base/random.h"
#include "base/wait.h"
#include "device/fuse_file.h"
#include "device/holders.h"
#include "device/loop.h"
#include "device/server.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;
using device_server::kRecordVersion;
using device_server::path_of;

constexpr auto kDetachLimit = 10s;
constexpr auto kCloseLimit = 100s;
constexpr auto kReleaseLimit = 10s;

bool has_server(const std::string& id) {
  const Descriptor record(open(path_of(id, ".json").c_str(), O_RDONLY | O_CLOEXEC));
  return record.get() >= 0 && flock(record.get(), LOCK_SH | LOCK_NB) != 0;
}

void remove_record(const std::string& id) {
  for (const char* extension : {".log", ".abandoned", ".release", ".health", ".health~", ".json"})
    fs::remove(path_of(id, extension));
}

/// The record is locked before it appears, so that nobody takes it for a leftover.
Descriptor create_record(const Mapping& mapping) {
  fs::create_directories(device_server::directory());
  const fs::path draft = path_of(mapping.id, ".new");
  auto record = Descriptor::open(draft, O_WRONLY | O_CREAT | O_EXCL);
  check_system(flock(record.get(), LOCK_EX), "cannot lock {}", draft.c_str());
  record.write_all(to_text({{"version", kRecordVersion},
                            {"image", mapping.image.str()},
                            {"volume", mapping.volume}}),
                   draft.native());
  fs::rename(draft, path_of(mapping.id, ".json"));
  return record;
}

Mapping read_mapping(const std::string& id, const std::string& device, bool alive) {
  auto read = [&](const char* extension) {
    const fs::path path = path_of(id, extension);
    return parse_versioned(read_file(path), kRecordVersion, path.native());
  };
  const Json record = read(".json");
  const Json health = read(".health");
  const std::chrono::milliseconds fine_until(health.at("fine_until_ms").get<std::int64_t>());
  const auto now = std::chrono::floor<std::chrono::milliseconds>(Clock::now().time_since_epoch());
  std::optional<std::chrono::milliseconds> idle_for;
  if (health.contains("last_request_ms")) {
    idle_for = now - std::chrono::milliseconds(health["last_request_ms"].get<std::int64_t>());
  }
  return {id,
          device,
          ImageSpec::parse(record.at("image").get<std::string>()),
          fs::exists(path_of(id, ".abandoned")) ? "" : record.at("volume").get<std::string>(),
          alive ? health.at("phase").get<std::string>() : "dead",
          std::max(now - fine_until, 0ms),
          health.value("has_log", false) && !health.value("writes_behind", false),
          Replication::within(health),
          idle_for,
          health.value("door", "")};
}

/// The request goes through a socket, because Ceph's options may hold a key. Returns the door.
std::string start_server(const std::string& id, const MapRequest& request, Descriptor channel,
                         Descriptor record) {
  std::array<int, 2> ends{};
  check_system(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()),
               "cannot make a socket");
  const Descriptor ours(ends[0]);
  Descriptor theirs(ends[1]);
  const auto log = request.volume.empty()
                       ? Descriptor::open(path_of(id, ".log"), O_WRONLY | O_CREAT | O_APPEND)
                       : Descriptor(fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0));
  wait_for(spawn({{program_directory() / "specreds", device_server::kCommand, id}},
                 {theirs.get(), theirs.get(), log.get(), channel.get(), record.get()}));
  theirs.reset();
  std::vector<std::string> members;
  for (const ImageSpec& member : request.commit.members) members.push_back(member.str());
  ours.write_all(to_text({{"ceph", request.ceph},
                          {"image", request.image.str()},
                          {"child", request.role == Role::kChild},
                          // A server that cannot guess must not open whichever child there is.
                          {"generation", request.guesses ? UINT64_MAX : request.generation},
                          {"guess", request.guesses ? request.volume : ""},
                          {"commit", name_of(request.commit.mode)},
                          {"other_site", request.commit.other_site},
                          {"members", members},
                          {"held", request.commit.held},
                          {"hurries", request.hurries},
                          {"guard", request.guard ? request.guard->to_json() : Json()}}),
                 "the request to the device's server");
  shutdown(ours.get(), SHUT_WR);

  // The server's own alarm cannot end one that is frozen.
  pollfd answer{ours.get(), POLLIN, 0};
  const bool answered =
      wait_until(device_server::kOpenLimit + 5s, [&] { return poll(&answer, 1, 1000) > 0; });
  const std::string text =
      !answered ? "" : ours.read_all(kMaxSmallFileBytes, "the reply of the device's server");
  if (text.empty()) {
    fail(ETIMEDOUT, "the server for {} died, or Ceph did not answer it within {} s",
         request.image.str(), device_server::kOpenLimit.count());
  }
  const Json reply = parse_json(text, "the reply of the device's server");
  if (reply.at("code") != 0) throw Error(reply.at("code"), reply.at("message"));
  if (request.guard && !reply.contains("door")) {
    fail(EPROTO, "the program specreds is now an older one; restart the volume driver");
  }
  return reply.value("door", "");
}

}  // namespace

Mapping map_disk(const MapRequest& request) {
  if (geteuid() != 0) fail(EPERM, "mapping a disk needs root");
  Mapping mapping{.id = fmt::format("{:016x}", random_id()),
                  .image = request.image,
                  .volume = request.volume,
                  .phase = request.role == Role::kChild ? "child" : "parent"};
  try {
    // This process opens the file, and not the server, which could then not be killed: closing the
    // file would wait for its own answer.
    FuseMount mount = FuseMount::create();
    mapping.door =
        start_server(mapping.id, request, std::move(mount.channel), create_record(mapping));
    const Descriptor file(
        check_system(openat(mount.root.get(), device_server::file_name(mapping.id).c_str(),
                            O_RDWR | O_DIRECT | O_CLOEXEC),
                     "cannot open the file for {}", request.image.str()));
    mapping.device = attach_loop(
        file, is_remote(request.commit.mode) ? RequestSize::kSmall : RequestSize::kUsual);
    if (request.hurries) require_flushes(mapping.device);
  } catch (...) {
    if (!mapping.device.empty()) detach_loop_when_unused(mapping.device);
    if (wait_until(kDetachLimit, [&] { return !has_server(mapping.id); }))
      remove_record(mapping.id);
    throw;
  }
  return mapping;
}

std::vector<Mapping> list_mappings() {
  std::vector<Mapping> mappings;
  if (!fs::exists(device_server::directory())) return mappings;
  std::map<std::string, bool> servers;
  for (const auto& entry : fs::directory_iterator(device_server::directory())) {
    const std::string id = entry.path().stem();
    if (entry.path().extension() == ".json") servers[id] = has_server(id);
  }
  // After the servers: a mapping that had none can no longer gain a device.
  const auto loops = attached_loops();
  for (const auto& [id, alive] : servers) {
    const auto loop = loops.find(device_server::file_name(id));
    if (loop == loops.end()) {
      if (!alive) remove_record(id);
      continue;
    }
    try {
      mappings.push_back(read_mapping(id, loop->second, alive));
    } catch (const Error& error) {
      if (error.code() != ENOENT) throw;  // Otherwise it was unmapped just now.
    }
  }
  return mappings;
}

void end_hold(const Mapping& mapping) {
  if (mapping.door.empty()) return;
  const fs::path request = path_of(mapping.id, ".release");
  Descriptor::open(request, O_WRONLY | O_CREAT);
  if (!wait_until(kReleaseLimit, [&] { return !fs::exists(request); }, 2ms)) {
    fail(ETIMEDOUT, "the server of {} has not ended its hold; the driver's log may say why",
         mapping.volume);
  }
}

void unmap_disk(const Mapping& mapping) {
  auto is_detached = [&] {
    return !attached_loops().contains(device_server::file_name(mapping.id));
  };
  if (!is_detached()) detach_loop(mapping.device);
  if (!wait_until(kDetachLimit, is_detached)) {
    fail(EBUSY, "{} is still open, by {}; it will be unmapped when the last program closes it",
         mapping.device, describe_holders(mapping.device));
  }
  if (!wait_until(kCloseLimit, [&] { return !has_server(mapping.id); })) {
    fail(ETIMEDOUT, "{} is detached, but its server is still folding {} or waiting for Ceph",
         mapping.device, mapping.image.str());
  }
  remove_record(mapping.id);
}

void abandon_disk(const Mapping& mapping) {
  const auto loops = attached_loops();
  const auto loop = loops.find(device_server::file_name(mapping.id));
  if (loop == loops.end()) return;
  detach_loop_when_unused(loop->second);
  Descriptor::open(path_of(mapping.id, ".abandoned"), O_WRONLY | O_CREAT);
}

void kill_server(const Mapping& mapping) {
  const std::string arguments =
      fmt::format("{0}{1}{0}{2}{0}", '\0', device_server::kCommand, mapping.id);
  for (const auto& entry : fs::directory_iterator("/proc")) {
    try {
      // Reading another program's arguments could wait for the very disk that is stalled.
      if (read_file(entry.path() / "comm") != "specreds\n") continue;
      if (read_file(entry.path() / "cmdline").ends_with(arguments)) {
        kill(std::stoi(entry.path().filename()), SIGKILL);
      }
    } catch (const std::exception&) {  // It is no process, or has ended.
    }
  }
}

}  // namespace specreds
