#pragma once

namespace specreds {

/// Empties the host's ARP cache for Docker's default bridge, as far as it can.
///
/// Docker reuses a container's IP address at once, and counts on the MAC address being the same
/// again. An instance has its own, so without this it, or the next container, would be unreachable
/// for up to half a minute.
void forget_container_neighbours();

}  // namespace specreds
