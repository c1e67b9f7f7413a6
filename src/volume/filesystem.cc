#include "volume/filesystem.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <fstream>
#include <memory>

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/wait.h"
#include "volume/walk.h"

namespace specreds {
namespace {

constexpr auto kFormatLimit = 90s;
constexpr std::size_t kMaxMountTableBytes = 64U << 20;
constexpr auto kEmptinessLimit = 1s;

bool try_to_unmount(const std::filesystem::path& directory, int flags) {
  if (umount2(directory.c_str(), UMOUNT_NOFOLLOW | flags) < 0) {
    if (errno == EBUSY) return false;
    if (errno != EINVAL && errno != ENOENT)
      check_system(-1, "cannot unmount {}", directory.c_str());
  }
  // A container that binds /run has a copy of the mount, which would keep the device busy. The
  // kernel unmounts every copy when their directory goes.
  if (rmdir(directory.c_str()) == 0 || errno == ENOENT) return true;
  if (errno != EBUSY) check_system(-1, "cannot remove {}", directory.c_str());
  return false;
}

/// After an error, neither XFS nor a recent ext4 marks the mount as read-only.
bool has_stopped_writing(const std::filesystem::path& device,
                         const std::filesystem::path& directory) {
  std::ifstream options("/proc/fs/ext4" / device.filename() / "options");
  for (std::string option; std::getline(options, option);) {
    if (option == "emergency_ro" || option == "shutdown") return true;
  }
  // Both refuse this once they have shut down, and it writes nothing.
  return getxattr(directory.c_str(), "trusted.specreds", nullptr, 0) < 0 && errno == EIO;
}

}  // namespace

std::string detect_filesystem(const std::string& device, Search search) {
  const auto file = Descriptor::open(device, O_RDONLY);
  // libblkid takes some failed reads for "nothing here".
  std::array<char, 4096> start{};
  check_system(pread(file.get(), start.data(), start.size(), 0), "cannot read {}", device);
  const std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> probe(blkid_new_probe(),
                                                                               blkid_free_probe);
  if (!probe || blkid_probe_set_device(probe.get(), file.get(), 0, 0) != 0) {
    fail(EIO, "cannot examine {}", device);
  }
  std::array<std::string, 2> ours{"ext4", "xfs"};
  std::array<char*, 3> names{ours[0].data(), ours[1].data()};
  if (search == Search::kOursOnly) {
    blkid_probe_filter_superblocks_type(probe.get(), BLKID_FLTR_ONLYIN, names.data());
  } else {
    blkid_probe_enable_partitions(probe.get(), 1);
  }
  const int result = blkid_do_safeprobe(probe.get());
  if (result == -2) fail(EUCLEAN, "{} has the signatures of several file systems", device);
  if (result < 0) fail(EIO, "cannot read {}", device);
  for (const char* key : {"TYPE", "PTTYPE"}) {
    const char* type = nullptr;
    if (blkid_probe_lookup_value(probe.get(), key, &type, nullptr) == 0) return type;
  }
  return "";
}

void make_filesystem(const std::string& device, const std::string& type) {
  if (type == "xfs") {
    run({{"mkfs.xfs", "-q", "-K", device}}, kFormatLimit);
  } else {
    // Otherwise ext4 goes on zeroing in the background, and each such write sets the dirty bit.
    run({{"mkfs.ext4", "-q", "-m", "0", "-E", "nodiscard,assume_storage_prezeroed=1", device}},
        kFormatLimit);
  }
}

void mount_filesystem(const std::string& device, const std::filesystem::path& directory,
                      const std::string& type, const std::string& options) {
  unsigned long flags = 0;
  char* rest = nullptr;
  if (mnt_optstr_get_flags(options.c_str(), &flags, mnt_get_builtin_optmap(MNT_LINUX_MAP)) != 0 ||
      (flags & (MS_BIND | MS_MOVE | MS_REMOUNT | MS_PROPAGATION)) != 0 ||
      mnt_split_optstr(options.c_str(), nullptr, nullptr, &rest, 0, 0) != 0) {
    fail(EINVAL, "cannot mount {} as {} with options '{}'", device, type, options);
  }
  const std::unique_ptr<char, void (*)(void*)> owned(rest, std::free);
  // A parent and its child have one UUID, and may both be mounted here.
  const std::string data = std::string(type == "xfs" ? "nouuid," : "") + (owned ? rest : "");
  std::filesystem::create_directories(directory);
  check_system(mount(device.c_str(), directory.c_str(), type.c_str(), flags, data.c_str()),
               "cannot mount {} as {} with options '{}' (dmesg may say why)", device, type,
               options);
}

bool unmount_filesystem(const std::filesystem::path& directory, std::chrono::milliseconds limit) {
  return wait_until(limit, [&] { return try_to_unmount(directory, 0); });
}

void abandon_filesystem(const std::filesystem::path& directory) {
  if (!try_to_unmount(directory, MNT_DETACH)) {
    fail(EBUSY, "cannot remove {}: something else is mounted there", directory.c_str());
  }
}

bool measure_filesystem(const std::string& device, const std::filesystem::path& directory,
                        Space& space) {
  struct stat node{};
  struct stat root{};
  if (stat(device.c_str(), &node) < 0) return false;
  // An XFS that has shut down fails even this.
  if (stat(directory.c_str(), &root) < 0 ? errno != EIO : root.st_dev != node.st_rdev) return false;
  struct statvfs sizes{};
  if (statvfs(directory.c_str(), &sizes) == 0) {
    space.total_bytes = sizes.f_blocks * sizes.f_frsize;
    space.free_bytes = sizes.f_bavail * sizes.f_frsize;
    space.total_inodes = sizes.f_files;
    space.free_inodes = sizes.f_favail;
  }
  space.read_only = (sizes.f_flag & ST_RDONLY) != 0 || has_stopped_writing(device, directory);
  return true;
}

bool has_no_file(const std::filesystem::path& directory) {
  bool saw_all = true;
  const Walk walk{.deadline = Clock::now() + kEmptinessLimit,
                  .on_file = [](int, auto&) { return Walk::Next::kStop; },
                  .on_unseen = [&](auto&) { saw_all = false; }};
  return walk.through(directory, "/") && saw_all;
}

void remove_lost_and_found(const std::filesystem::path& directory, bool unwanted) {
  std::error_code error;
  const auto lost = directory / "lost+found";
  if (!std::filesystem::exists(std::filesystem::symlink_status(lost, error))) return;
  if (!unwanted) {
    std::filesystem::directory_iterator entry(directory, error);
    if (error || entry == end(entry) || entry.increment(error) != end(entry) || error) return;
  }
  rmdir(lost.c_str());
}

bool is_mounted(const std::string& device, const std::filesystem::path& directory) {
  const std::string entry = fmt::format("\n{} {} ", device, directory.c_str());
  return ("\n" + read_file("/proc/self/mounts", kMaxMountTableBytes)).find(entry) !=
         std::string::npos;
}

}  // namespace specreds
