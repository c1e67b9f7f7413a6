#pragma once

#include <stop_token>

#include "volume/volumes.h"

namespace specreds {

/// Until asked to stop, measures each mounted volume, grows it to fill its device, and sees to its
/// Warmth. Each has threads of its own for that, so a stalled disk holds up no other.
void keep_tending(Volumes& volumes, const Cluster& cluster, const std::stop_token& stop);

}  // namespace specreds
