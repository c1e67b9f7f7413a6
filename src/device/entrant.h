// Who is at a guarded volume's door, as /proc shows it.
#pragma once

#include <sys/types.h>

#include <optional>

#include "base/files.h"

namespace specreds {

/// The network namespace of the container that this thread is setting up. Empty for Docker's own
/// daemon, which copies files. Throws Error for any other thread, and for a container that could
/// get round rules in that namespace.
std::optional<Descriptor> network_of_entrant(pid_t thread);

/// Equal for two descriptors of one namespace.
ino_t namespace_id(const Descriptor& network);
bool has_process(const Descriptor& network);

}  // namespace specreds
