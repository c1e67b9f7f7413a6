#pragma once

#include "test/site_simulation/world.h"

namespace specreds::site_simulation {

/// Runs two sites with faults that the seed alone decides, and then with none. Throws Violation if
/// a disk is torn, a promise is broken, both sites serve, or the service does not recover.
void run_schedule(std::uint64_t seed, Sabotage sabotage, bool trace, Counters& counters);

}  // namespace specreds::site_simulation
