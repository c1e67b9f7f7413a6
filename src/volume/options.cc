#include "volume/options.h"

#include <algorithm>
#include <charconv>

#include "base/error.h"
#include "base/text.h"
#include "net/socket.h"

namespace specreds {
namespace {

template <class Number>
Number parse_number(const std::string& key, std::string_view text) {
  Number number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) {
    fail(EINVAL, "the option {} needs a number, not '{}'", key, text);
  }
  return number;
}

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

Hold parse_hold(const std::string& text) {
  const auto parts = split(text, ",");
  auto is_ipv4 = [](const std::string& part) {
    return is_ip_address(part) && part.find(':') == std::string::npos;
  };
  const auto octets = split(parts.empty() ? "" : parts[0], ":");
  const bool valid = parts.size() >= 3 && parts[0].size() == 17 && octets.size() == 6 &&
                     parts[0].find_first_not_of("0123456789abcdef:") == std::string::npos &&
                     std::all_of(parts.begin() + 2, parts.end(), is_ipv4);
  if (!valid) fail(EINVAL, "the option hold must be MAC,PORT,IPV4[,IPV4...], not '{}'", text);
  return {
      parts[0], parse_number<std::uint16_t>("hold", parts[1]), {parts.begin() + 2, parts.end()}};
}

}  // namespace

VolumeOptions VolumeOptions::parse(const std::string& volume, const OptionMap& given) {
  VolumeOptions options{.image = {.name = volume}};
  for (const auto& [key, value] : given) {
    if (key == "image") {
      options.image = ImageSpec::parse(value);
    } else if (key == "role") {
      options.role = parse_role(value);
    } else if (key == "generation") {
      options.generation = parse_number<std::uint64_t>(key, value);
    } else if (key == "filesystem") {
      if (value != "ext4" && value != "xfs") {
        fail(EINVAL, "the filesystem must be 'ext4' or 'xfs', not '{}'", value);
      }
      options.filesystem = value;
    } else if (key == "mount_options") {
      check_mount_options(value);
      options.mount_options = value;
    } else if (key == "format") {
      if (value != "true" && value != "false") {
        fail(EINVAL, "the option format must be 'true' or 'false', not '{}'", value);
      }
      options.format = value == "true";
    } else if (key == "hold") {
      options.hold = parse_hold(value);
    } else if (key == "owner") {
      const auto colon = value.find(':');
      if (colon == std::string::npos) fail(EINVAL, "the owner must be UID:GID, not '{}'", value);
      options.owner_user = parse_number<uid_t>(key, value.substr(0, colon));
      options.owner_group = parse_number<gid_t>(key, value.substr(colon + 1));
    } else {
      fail(EINVAL,
           "unknown option '{}'; the options are image, role, generation, filesystem, "
           "mount_options, format, owner and hold",
           key);
    }
  }
  if (options.role == Role::kChild && options.format) {
    fail(EINVAL, "a child is never formatted; leave out the option format");
  }
  if (options.role == Role::kParent && options.generation != 0) {
    fail(EINVAL, "the option generation needs role=child");
  }
  return options;
}

}  // namespace specreds
