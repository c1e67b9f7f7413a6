// Docker's volume plugin protocol: JSON over HTTP on a Unix socket.
#pragma once

#include <filesystem>

#include "base/files.h"
#include "hosts/docker.h"
#include "volume/host.h"
#include "volume/volumes.h"

namespace specreds {

/// Docker knows the driver by this file's name.
inline constexpr const char* kPluginSocket = "/run/docker/plugins/specreds.sock";

/// Makes this the host's only driver, for as long as the result is open. Throws EBUSY.
[[nodiscard]] Descriptor claim_host();

/// Serves until the process ends, which leaves mounted volumes as they are.
void serve_plugin(Volumes& volumes, Docker& local_engine, const HostSurvey& host,
                  const std::filesystem::path& socket);

}  // namespace specreds
