// The process behind one mapped disk: `specreds serve-device ID`, started by map_disk().
#pragma once

#include <chrono>
#include <filesystem>
#include <string>

namespace specreds::device_server {

inline constexpr const char* kCommand = "serve-device";

/// It reads a request from standard input, and replies on standard output once the disk is open.
/// It also inherits these.
inline constexpr int kFuseChannel = 3;
inline constexpr int kRecordLock = 4;

/// Less than the two minutes for which Docker waits for a mount.
inline constexpr std::chrono::seconds kOpenLimit{100};

inline constexpr int kRecordVersion = 1;

inline std::filesystem::path directory() {
  return "/run/specreds/devices";
}
/// ".json" describes the mapping and is locked while the server lives; ".health" and ".log" are
/// its. ".abandoned" says that it no longer belongs to its volume, and ".release" is for its guard.
inline std::filesystem::path path_of(const std::string& id, const char* extension) {
  return directory() / (id + extension);
}
/// The FUSE file's name, by which the loop device is found.
inline std::string file_name(const std::string& id) {
  return "specreds-" + id;
}

/// Call it before any thread has started. Returns the exit status.
int run(const std::string& id);

}  // namespace specreds::device_server
