// Making a file system fill its device. Everything here throws Error.
//
// The kernel grows a mounted file system through its journal, so that can be cut off anywhere.
// Growing an unmounted ext4 has no journal, and is only for hosts that are refused the first way.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

namespace specreds {

/// Needs no answer from the device.
std::uint64_t device_bytes(const std::string& device);

/// Whether grow_mounted() would be refused for the file system that is mounted there.
bool grows_only_unmounted(const std::filesystem::path& directory);

/// These do nothing if there is nothing to gain. They take as long as the disk does.
void grow_mounted(const std::string& device, const std::filesystem::path& directory);

struct UnmountedGrowth {
  std::string failure;
  bool made_lost_and_found = false;
};
/// Does nothing, either, if grow_mounted() can do it later. It does not throw.
UnmountedGrowth grow_before_mounting(const std::string& device);

}  // namespace specreds
