#pragma once

#include "test/simulation/world.h"

namespace specreds::simulation {

/// Runs the real state machine against a World, with faults that the seed alone decides, and then
/// with none. Throws Violation if a client sees a wrong value, a primary that
/// serves loses its disk, a wait goes unnamed, or the service does not recover.
void run_schedule(std::uint64_t seed, Sabotage sabotage, bool trace, Counters& counters);

}  // namespace specreds::simulation
