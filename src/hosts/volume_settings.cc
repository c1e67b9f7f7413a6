#include "hosts/volume_settings.h"

#include <algorithm>

namespace specreds {
namespace {

void check_mount_options(const std::string& text) {
  const bool plain = std::all_of(text.begin(), text.end(), [](unsigned char c) {
    return std::isalnum(c) != 0 || std::string_view(",=_-.").find(c) != std::string_view::npos;
  });
  if (!plain) fail(EINVAL, "mount_options must look like 'noatime,discard', not '{}'", text);
  for (const char* unsafe : {"noload", "norecovery", "errors=panic"}) {
    if (text.find(unsafe) != std::string::npos) {
      fail(EINVAL, "the mount option {} is not safe for a disk that fails over", unsafe);
    }
  }
}

}  // namespace

bool FilesystemSettings::read(const std::string& key, const std::string& value) {
  if (key == "filesystem") {
    if (value != "ext4" && value != "xfs") {
      fail(EINVAL, "the filesystem must be 'ext4' or 'xfs', not '{}'", value);
    }
    filesystem = value;
  } else if (key == "mount_options") {
    check_mount_options(value);
    mount_options = value;
  } else if (key == "owner") {
    const auto colon = value.find(':');
    if (colon == std::string::npos) fail(EINVAL, "the owner must be UID:GID, not '{}'", value);
    owner_user = parse_option_number<uid_t>(key, value.substr(0, colon));
    owner_group = parse_option_number<gid_t>(key, value.substr(colon + 1));
  } else {
    return false;
  }
  return true;
}

SocketAddress parse_inside_address(const std::string& text) {
  const auto colon = text.find(':');
  if (!is_ipv4_address(text.substr(0, colon)))
    fail(EINVAL, "'{}' is neither IPV4 nor IPV4:PORT", text);
  return colon == std::string::npos ? SocketAddress{text} : SocketAddress::parse(text);
}

}  // namespace specreds
