// Docker's volume plugin protocol: JSON over HTTP on a Unix socket.
#pragma once

#include <filesystem>
#include <stop_token>

#include "volume/volumes.h"

namespace specreds {

/// Docker knows the driver by this file's name.
inline constexpr const char* kPluginSocket = "/run/docker/plugins/specreds.sock";

/// Returns once asked to stop. Mounted volumes stay as they are.
void serve_plugin(Volumes& volumes, const std::filesystem::path& socket, const std::stop_token& stop);

}  // namespace specreds
