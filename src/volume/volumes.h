// The volumes of one host.
#pragma once

#include <condition_variable>
#include <filesystem>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "device/mapping.h"
#include "volume/options.h"

namespace specreds {

/// A disk that has kept a request waiting for this long is spared the work that can be left out.
inline constexpr std::chrono::milliseconds kStalledDisk{500};

/// It keeps nothing in memory: definitions are in the state directory, users in /run, and the rest
/// in the kernel. So a restarted driver carries on where the last one stopped.
/// Calls on different volumes run in parallel. They throw Error.
class Volumes {
 public:
  /// `other_site` is the path of that site's ceph.conf, or empty.
  Volumes(CephArguments ceph, const std::string& other_site);

  /// Touches neither Ceph nor the disk. Repeating it with the same options is harmless.
  void create(const std::string& name, const OptionMap& options);
  /// Forgets the volume. The image stays.
  void remove(const std::string& name);
  /// Docker may pass one `user` several times, with one unmount for each. With a hold or a gate,
  /// the path is the guard's, and works only for Docker.
  std::filesystem::path mount(const std::string& name, const std::string& user);
  void unmount(const std::string& name, const std::string& user);
  /// Returns once its guess has proved right for that generation. It takes no turn, because the
  /// mount may be waiting for this.
  void confirm(const std::string& name, std::uint64_t generation) const;
  /// Ends the hold on its container's traffic.
  void release(const std::string& name);
  /// Makes all that was written to it durable.
  void sync(const std::string& name);

  /// Records the state of its file system, unless the volume is busy. Returns the device's size if
  /// the file system is not known to fill that, and otherwise 0. A stalled disk may block it.
  std::uint64_t measure(const Mapping& mapped);
  /// Makes the file system fill its device, or records why it cannot. False if this is not the
  /// time.
  bool grow(const std::string& name);
  /// Whether it has no regular file. Empty unless it is mounted, and that is seen within a moment.
  [[nodiscard]] std::optional<bool> is_empty(const std::string& name);

  [[nodiscard]] const CephArguments& other_site() const { return other_site_; }
  [[nodiscard]] bool has(const std::string& name) const;
  /// Whether a container that mounted it now would be held or gated.
  [[nodiscard]] bool is_guarded(const std::string& name) const;
  [[nodiscard]] std::vector<std::string> names() const;
  [[nodiscard]] OptionMap options(const std::string& name) const;
  /// Empty unless it is mounted.
  [[nodiscard]] static std::filesystem::path mountpoint(const std::string& name);
  /// False from the moment that it is to be unmounted.
  [[nodiscard]] static bool has_users(const std::string& name);
  [[nodiscard]] static std::optional<Mapping> mapping(const std::string& name);
  /// Unmounts it and closes its disk, whatever users it has. It takes no turn.
  static void detach(const std::string& name);
  /// Like sync(), and takes no turn.
  static void sync_mounted(const std::string& name);

 private:
  class Turn;

  [[nodiscard]] std::filesystem::path definition_path(const std::string& name) const;
  Mapping attach(const std::string& name);

  CephArguments ceph_;
  Cluster cluster_;
  CephArguments other_site_;
  std::filesystem::path state_directory_;
  Mutex mutex_;
  std::condition_variable turn_ended_;
  std::set<std::string> busy_ GUARDED_BY(mutex_);
};

}  // namespace specreds
