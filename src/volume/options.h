// The options of a Docker volume: docker volume create --driver specreds --opt KEY=VALUE.
#pragma once

#include <sys/types.h>

#include <map>
#include <string>

#include "disk/disk.h"

namespace specreds {

using OptionMap = std::map<std::string, std::string>;

struct VolumeOptions {
  ImageSpec image;
  Role role = Role::kParent;
  std::uint64_t generation = 0;
  std::string filesystem;  ///< "ext4" or "xfs". Empty accepts either, and formats as ext4.
  std::string mount_options;
  bool format = false;
  uid_t owner_user = 0;  ///< Of the root directory, when it is formatted.
  gid_t owner_group = 0;

  /// Throws EINVAL, naming the option. The image's name defaults to the volume's.
  static VolumeOptions parse(const std::string& volume, const OptionMap& given);
};

}  // namespace specreds
