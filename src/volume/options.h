// The options of a Docker volume: docker volume create --driver specreds --opt KEY=VALUE.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "commit/backing.h"
#include "hosts/volume_settings.h"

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

struct VolumeOptions : FilesystemSettings {
  ImageSpec image;
  Role role = Role::kParent;
  std::uint64_t generation = 0;
  bool guesses = false;  ///< From generation=guess.
  bool format = false;
  std::optional<Hold> hold;  ///< From the option hold=MAC,PORT,ADDRESS...
  CommitOptions commit;
  std::optional<GateSetting> gate;  ///< From the option gate=MAC,PORT[,ADDRESS...]

  /// Throws EINVAL, naming the option. The image's name defaults to the volume's.
  static VolumeOptions parse(const std::string& volume, const OptionMap& given);
};

}  // namespace specreds
