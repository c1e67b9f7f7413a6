// Finds what would keep a repair's command from starting, while the service still runs.
#pragma once

#include "hosts/docker.h"

namespace specreds::cli {

/// Tries the user, and looks for the program, in a container with no disk and no network. The
/// command itself is not run. Returns the mistake, or "". Throws Error if the host fails.
std::string rehearse(Docker& docker, const ContainerConfig& container, const ShellCommand& command);

}  // namespace specreds::cli
