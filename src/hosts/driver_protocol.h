// How a monitor talks to a volume driver. It has only Docker's API, so the driver answers for two
// kinds of volume that are not disks, and that it never lists.
#pragma once

#include <string_view>

namespace specreds {

/// Inspecting it gives Status.volumes: for each volume, "held", and while it is mapped, "phase",
/// "stalled_ms" and "replication".
inline constexpr const char* kStatusVolume = "specreds.status";

/// VOLUME.hold exists while that volume's container is held. Removing it releases the container.
inline constexpr std::string_view kHoldSuffix = ".hold";

}  // namespace specreds
