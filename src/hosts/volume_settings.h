// The settings that a monitor's configuration and a volume's options share. Each function that
// reads one throws EINVAL, with the cause.
#pragma once

#include <sys/types.h>

#include <charconv>
#include <string>

#include "base/error.h"
#include "net/socket.h"

namespace specreds {

struct FilesystemSettings {
  std::string filesystem;  ///< "ext4" or "xfs". Empty accepts either, and formats as ext4.
  std::string mount_options;
  uid_t owner_user = 0;  ///< Of the root directory, when it is formatted.
  gid_t owner_group = 0;

  /// False unless the key is filesystem, mount_options or owner.
  bool read(const std::string& key, const std::string& value);
};

/// Reads IPV4 or IPV4:PORT.
SocketAddress parse_inside_address(const std::string& text);

template <class Number>
Number parse_option_number(const std::string& key, std::string_view text) {
  Number number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) {
    fail(EINVAL, "the option {} needs a number, not '{}'", key, text);
  }
  return number;
}

}  // namespace specreds
