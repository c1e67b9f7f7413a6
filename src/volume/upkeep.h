#pragma once

#include <stop_token>

#include "volume/volumes.h"

namespace specreds {

/// Until asked to stop, measures each mounted volume and grows it to fill its device. Each has a
/// thread of its own for that, so a stalled disk holds up no other.
void keep_tending(Volumes& volumes, const std::stop_token& stop);

}  // namespace specreds
