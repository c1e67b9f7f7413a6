#include "routes/haproxy_presence.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <optional>
#include <vector>

#include "base/mutex.h"
#include "base/text.h"

namespace specreds::haproxy {
namespace {

/// For each path that was reached, the name that the kernel has for its socket. A link in the path
/// makes them differ.
struct Reached {
  Mutex mutex;
  std::map<std::string, std::string> names GUARDED_BY(mutex);
};

Reached& reached() {
  static Reached all;
  return all;
}

/// HAProxy binds PATH.PID.tmp, and then renames it.
std::string without_temporary_suffix(const std::string& name) {
  return name.ends_with(".tmp") ? name.substr(0, name.rfind('.', name.size() - 5)) : name;
}

/// Their directories in /proc.
std::vector<std::filesystem::path> running_haproxies() {
  std::vector<std::filesystem::path> found;
  for (const auto& process : std::filesystem::directory_iterator("/proc")) {
    std::string line;
    std::getline(std::ifstream(process.path() / "stat"), line);
    if (line.find(" (haproxy") != std::string::npos && line.find(") Z ") == std::string::npos)
      found.push_back(process.path());
  }
  return found;
}

/// In that process's network namespace. The kernel lists a socket even if its file is gone.
bool is_bound(const std::filesystem::path& process, const std::string& name) {
  std::ifstream table(process / "net/unix");
  for (std::string line; std::getline(table, line);) {
    if (without_temporary_suffix(line).ends_with(" " + name)) return true;
  }
  return false;
}

bool is_installed() {
  for (const std::string& directory : split("/usr/sbin /usr/local/sbin /usr/bin /usr/local/bin")) {
    if (access((directory + "/haproxy").c_str(), F_OK) == 0) return true;
  }
  return false;
}

}  // namespace

void note_reached(const std::string& path, const Descriptor& connection) {
  ucred owner{};
  sockaddr_un peer{};
  socklen_t owner_size = sizeof owner;
  socklen_t peer_size = sizeof peer;
  // There is no process id if this process cannot see that one, and so could not see it end.
  if (getsockopt(connection.get(), SOL_SOCKET, SO_PEERCRED, &owner, &owner_size) != 0 ||
      getpeername(connection.get(), reinterpret_cast<sockaddr*>(&peer), &peer_size) != 0 ||
      owner.pid == 0) {
    return;
  }
  const MutexLock lock(reached().mutex);
  reached().names[path] =
      without_temporary_suffix({peer.sun_path, strnlen(peer.sun_path, sizeof peer.sun_path)});
}

std::string doubt_that_stopped(const std::string& path) {
  std::optional<std::string> known;
  if (const MutexLock lock(reached().mutex); reached().names.contains(path))
    known = reached().names[path];
  const std::string name = known.value_or(path);
  const auto running = running_haproxies();
  bool bound = is_bound("/proc/self", name);
  for (const auto& process : running) bound = bound || is_bound(process, name);
  if (bound) return "its socket's file was deleted while it runs; restart HAProxy";
  if (access("/proc/1/stat", R_OK) != 0)
    return "there is no such socket, and /proc hides whether it runs; start HAProxy";
  if (known) return "";
  if (!running.empty()) {
    return "there is no such socket, though an HAProxy runs on this machine; start the right one, "
           "or make 'sockets' agree with its 'stats socket' line";
  }
  if (!is_installed()) {
    return "there is no such socket, and no HAProxy on this machine; give 'sockets' an IP:PORT "
           "that every monitor can reach";
  }
  return "";
}

}  // namespace specreds::haproxy
