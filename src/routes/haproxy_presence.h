// Whether a Unix socket is missing because its HAProxy has stopped. The path may also be misspelt,
// or another machine's, or have been deleted under an HAProxy that still has sessions.
#pragma once

#include <string>

#include "base/files.h"

namespace specreds::haproxy {

/// Remembers, for this whole process, that `path` has led to an HAProxy on this machine.
void note_reached(const std::string& path, const Descriptor& connection);

/// Why the HAProxy of a missing socket might be running, with the fix. Empty if it is not.
std::string doubt_that_stopped(const std::string& path);

}  // namespace specreds::haproxy
