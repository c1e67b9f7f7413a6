// The options of a Docker volume: docker volume create --driver specreds --opt KEY=VALUE.
#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "commit/backing.h"
#include "net/socket.h"

namespace specreds {

using OptionMap = std::map<std::string, std::string>;

struct Hold {
  std::string mac_address;
  std::uint16_t probe_port = 0;
  std::vector<std::string> probe_sources;
};

struct GateSetting {
  std::uint16_t probe_port = 0;       ///< On the host.
  std::vector<SocketAddress> inside;  ///< Port 0 is any.
};

/// Reads IPV4 or IPV4:PORT. Throws EINVAL.
SocketAddress parse_inside_address(const std::string& text);

struct VolumeOptions {
  ImageSpec image;
  Role role = Role::kParent;
  std::uint64_t generation = 0;
  bool guesses = false;    ///< From generation=guess.
  std::string filesystem;  ///< "ext4" or "xfs". Empty accepts either, and formats as ext4.
  std::string mount_options;
  bool format = false;
  uid_t owner_user = 0;  ///< Of the root directory, when it is formatted.
  gid_t owner_group = 0;
  std::optional<Hold> hold;  ///< From the option hold=MAC,PORT,ADDRESS...
  CommitOptions commit;
  std::optional<GateSetting> gate;  ///< From the option gate=MAC,PORT[,ADDRESS...]

  /// Throws EINVAL, naming the option. The image's name defaults to the volume's.
  static VolumeOptions parse(const std::string& volume, const OptionMap& given);
};

}  // namespace specreds
