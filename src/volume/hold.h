// Keeps a speculative backup silent: its frames are dropped at the bridge, in both directions,
// unless they belong to a monitor's probe. The rules are the kernel's, so they outlive the driver.
#pragma once

#include <string>

#include "volume/options.h"

namespace specreds {

/// These throw Error, and may be repeated.
void hold_traffic(const std::string& volume, const Hold& hold);
void release_traffic(const std::string& volume);
bool is_held(const std::string& volume);

/// Has the kernel check a hold's rules, and changes nothing. Throws Error, saying what it lacks.
void try_out_hold();

}  // namespace specreds
