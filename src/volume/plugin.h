// Docker's volume plugin protocol: JSON over HTTP on a Unix socket.
#pragma once

#include <filesystem>

#include "volume/volumes.h"

namespace specreds {

/// Docker knows the driver by this file's name.
inline constexpr const char* kPluginSocket = "/run/docker/plugins/specreds.sock";

/// Serves until the process ends, which leaves mounted volumes as they are.
void serve_plugin(Volumes& volumes, const std::filesystem::path& socket);

}  // namespace specreds
