#include "volume/filesystem.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <sys/mount.h>
#include <unistd.h>

#include <array>
#include <map>
#include <memory>

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

constexpr auto kFormatLimit = 90s;
constexpr std::size_t kMaxMountTableBytes = 64U << 20;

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
  static const std::map<std::string, unsigned> kFlags{
      {"defaults", 0},           {"rw", 0},
      {"noatime", MS_NOATIME},   {"nodiratime", MS_NODIRATIME},
      {"relatime", MS_RELATIME}, {"strictatime", MS_STRICTATIME},
      {"lazytime", MS_LAZYTIME}, {"noexec", MS_NOEXEC},
      {"nodev", MS_NODEV},       {"nosuid", MS_NOSUID},
      {"sync", MS_SYNCHRONOUS},  {"dirsync", MS_DIRSYNC}};
  unsigned flags = 0;
  // A parent and its child have one UUID, and may both be mounted here.
  std::string data = type == "xfs" ? "nouuid" : "";
  for (const std::string& option : split(options, ",")) {
    if (const auto flag = kFlags.find(option); flag != kFlags.end()) {
      flags |= flag->second;
    } else {
      data += (data.empty() ? "" : ",") + option;
    }
  }
  std::filesystem::create_directories(directory);
  check_system(mount(device.c_str(), directory.c_str(), type.c_str(), flags, data.c_str()),
               "cannot mount {} as {} with options '{}' (dmesg may say why)", device, type,
               options);
}

void unmount_filesystem(const std::filesystem::path& directory) {
  const bool done = wait_until(10s, [&] {
    const int result = umount2(directory.c_str(), UMOUNT_NOFOLLOW);
    if (result < 0 && errno == EBUSY) return false;
    if (errno != EINVAL && errno != ENOENT)
      check_system(result, "cannot unmount {}", directory.c_str());
    return true;
  });
  if (!done) fail(EBUSY, "cannot unmount {}: it is in use", directory.c_str());
}

bool is_mounted(const std::string& device, const std::filesystem::path& directory) {
  const std::string entry = fmt::format("\n{} {} ", device, directory.c_str());
  return ("\n" + read_file("/proc/self/mounts", kMaxMountTableBytes)).find(entry) !=
         std::string::npos;
}

}  // namespace specreds
