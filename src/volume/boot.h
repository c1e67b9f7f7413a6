// What a host needs once Docker has started, and before it shuts down. See specreds-host.service.
#pragma once

#include <cstdint>
#include <set>

#include "hosts/docker.h"

namespace specreds {

/// The ports that Docker forwards for no running container. After a power cut in the middle of a
/// container's start, it keeps that one's ports until its own next start. A container that is
/// starting just now looks the same.
std::set<std::uint16_t> leaked_ports(Docker& local_engine);

/// Stops the containers on this host's volumes and closes their disks, which needs the network.
/// From then on the host mounts nothing, until open_host().
void close_host(Docker& local_engine);
void open_host();
/// Throws ESHUTDOWN after close_host().
void require_open_host();

}  // namespace specreds
