#include "volume/outside.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <ctime>

#include "base/error.h"
#include "base/json.h"
#include "volume/walk.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;
using Places = std::set<std::string>;

constexpr auto kSearchLimit = 2s;
constexpr std::size_t kMaxPlaces = 512;

bool is_scratch_directory(const std::string& path) {
  static constexpr std::array<std::string_view, 8> kScratch{"/tmp/",     "/var/tmp/",  "/run/",
                                                            "/var/run/", "/var/lock/", "/dev/",
                                                            "/var/log/", "/var/cache/"};
  const std::string inside = path + "/";
  return inside.find("/__pycache__/") != std::string::npos ||
         std::any_of(kScratch.begin(), kScratch.end(),
                     [&](std::string_view scratch) { return inside.starts_with(scratch); });
}

bool is_scratch_file(const fs::path& path) {
  const std::string name = path.filename();
  // Only hidden ones, since a table's file may be called order_history.
  return name.ends_with(".pid") || (name.starts_with('.') && name.ends_with("_history")) ||
         name == ".history" || name == ".dbshell" || name == ".lesshst" || name == ".viminfo" ||
         name == "mongosh_repl_history";
}

/// To name / or /etc would say nothing, and to excuse either would excuse too much.
std::string place_of(const fs::path& file) {
  const fs::path directory = file.parent_path();
  return directory == "/" || directory == "/etc" ? file : directory;
}

/// Docker's times look like 2024-05-06T07:08:09.123456789Z, and are in the year 1 for "never".
std::optional<std::chrono::nanoseconds> parse_docker_time(const std::string& text) {
  std::tm parts{};
  const char* rest = strptime(text.c_str(), "%Y-%m-%dT%H:%M:%S", &parts);
  if (rest == nullptr || !text.ends_with('Z') || parts.tm_year < 70) return std::nullopt;
  const std::chrono::duration<double> fraction(*rest == '.' ? std::strtod(rest, nullptr) : 0);
  return std::chrono::seconds(timegm(&parts)) +
         std::chrono::floor<std::chrono::nanoseconds>(fraction);
}

/// Docker fills a new volume from the image before the start, and keeps the files' old times.
struct Lifetime {
  std::optional<std::chrono::nanoseconds> created;
  std::optional<std::chrono::nanoseconds> started;

  [[nodiscard]] bool predates(const struct statx& file) const {
    auto reached = [](const statx_timestamp& time, std::chrono::nanoseconds moment) {
      const auto seconds = std::chrono::floor<std::chrono::seconds>(moment);
      return std::pair<std::int64_t, std::int64_t>(time.tv_sec, time.tv_nsec) >=
             std::pair<std::int64_t, std::int64_t>(seconds.count(), (moment - seconds).count());
    };
    // The time of birth gives away what the container has unpacked or copied with its old times.
    return !created || reached(file.stx_mtime, *created) ||
           (started && (file.stx_mask & STATX_BTIME) != 0 && reached(file.stx_btime, *started));
  }
};

/// `room` counts the root, which stands for whatever there is no room or time for.
Places search_tree(const fs::path& source, const std::string& root, const Lifetime& container,
                   std::size_t room, Clock::time_point deadline) {
  Places places;
  bool overflowed = false;
  auto add = [&](const std::string& place) {
    if (places.size() + 1 < room) {
      places.insert(place);
    } else {
      overflowed = true;
    }
  };
  auto on_file = [&](int directory, const fs::path& path) {
    if (is_scratch_file(path)) return Walk::Next::kFile;
    struct statx file{};
    const bool seen = statx(directory, path.filename().c_str(), AT_SYMLINK_NOFOLLOW,
                            STATX_SIZE | STATX_MTIME | STATX_BTIME, &file) == 0;
    if (seen ? file.stx_size == 0 || !container.predates(file) : errno == ENOENT) {
      return Walk::Next::kFile;
    }
    add(place_of(path));
    if (overflowed) return Walk::Next::kStop;
    return place_of(path) == path.native() ? Walk::Next::kFile : Walk::Next::kDirectory;
  };
  const Walk walk{deadline, is_scratch_directory, on_file, add};
  if (!walk.through(source, root) || overflowed) places.insert(root);
  return places;
}

/// False only if the running container shows that this is no file with anything in it.
bool may_hold_data(const Descriptor& container_root, const std::string& path) {
  // Staying within the layer keeps it off the disk, which may be stalled.
  open_how how{.flags = O_PATH | O_NOFOLLOW | O_CLOEXEC,
               .resolve = RESOLVE_IN_ROOT | RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV};
  const Descriptor file(
      static_cast<int>(syscall(SYS_openat2, container_root.get(), path.c_str(), &how, sizeof how)));
  struct stat status{};
  return fstat(file.get(), &status) < 0 || (S_ISREG(status.st_mode) && status.st_size > 0);
}

/// For a storage driver that has no directory of just the changes. The engine's list of them does
/// not say which are files.
Places search_changes(Docker& engine, const Json& container, Clock::time_point deadline) {
  constexpr int kDeleted = 2;
  const Json changes =
      engine.get("/containers/" + url_encode(container.at("Id").get<std::string>()) + "/changes");
  Places no_files{"/.dockerenv", "/etc/hostname", "/etc/hosts", "/etc/resolv.conf"};
  for (const Json& mount : container.at("Mounts")) {
    no_files.insert(mount.at("Destination").get<std::string>());
  }
  for (const Json& change : changes) {
    no_files.insert(fs::path(change.at("Path").get<std::string>()).parent_path());
  }
  const std::string process = fmt::format("/proc/{}/root", container.at("State").value("Pid", 0));
  const Descriptor root(open(process.c_str(), O_PATH | O_CLOEXEC));
  Places places;
  for (const Json& change : changes) {
    const std::string path = change.at("Path");
    if (change.at("Kind") == kDeleted || no_files.contains(path) || is_scratch_directory(path) ||
        is_scratch_file(path) || places.contains(place_of(path)) || !may_hold_data(root, path)) {
      continue;
    }
    if (places.size() + 1 == kMaxPlaces || Clock::now() >= deadline) {
      places.insert("/");
      break;
    }
    places.insert(place_of(path));
  }
  return places;
}

Places search_volumes(const Json& container, Clock::time_point deadline) {
  std::vector<Json> others;
  for (const Json& mount : container.at("Mounts")) {
    if (mount.at("Type") == "volume" && mount.value("Driver", "") != "specreds") {
      others.push_back(mount);
    }
  }
  if (others.size() > kMaxPlaces) return {"/"};
  const Lifetime lifetime{parse_docker_time(container.value("Created", "")),
                          parse_docker_time(container.at("State").value("StartedAt", ""))};
  Places places;
  for (const Json& mount : others) {
    std::string root = fs::path("/") / mount.at("Destination").get<std::string>();
    while (root.size() > 1 && root.ends_with('/')) root.pop_back();
    places.merge(search_tree(mount.value("Source", ""), root, lifetime, kMaxPlaces / others.size(),
                             deadline));
  }
  return places;
}

}  // namespace

OutsideFiles find_outside_files(Docker& local_engine, const std::string& container) {
  Json found;
  try {
    found = local_engine.get("/containers/" + url_encode(container) + "/json");
  } catch (const Error& error) {
    if (error.code() == ENOENT) return {};
    throw;
  }
  const auto deadline = Clock::now() + kSearchLimit;
  OutsideFiles files{.volumes = search_volumes(found, deadline)};
  const Json::json_pointer upper("/GraphDriver/Data/UpperDir");
  files.layer = found.contains(upper)
                    ? search_tree(found.at(upper).get<std::string>(), "/", {}, kMaxPlaces, deadline)
                    : search_changes(local_engine, found, deadline);
  return files;
}

}  // namespace specreds
