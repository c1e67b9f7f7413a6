#pragma once

#include <string>

#include "hosts/docker.h"

namespace specreds {

/// Throws EPERM, naming the setting, if a container of this volume could get round its hold or
/// gate.
///
/// The guard would refuse that container too, but can give Docker only an errno. So this is for the
/// message, and does nothing if the engine cannot be asked, as while it starts.
void refuse_unguardable_containers(Docker& local_engine, const std::string& volume);

}  // namespace specreds
