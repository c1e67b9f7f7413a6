#pragma once

#include "replica/step.h"

namespace specreds::replica {

/// The furthest position in each log of a group such that every batch before it has all that it
/// depends on. It never moves back as the logs grow. A log that is leaving, or whose promotion is
/// forced, is taken whole.
std::vector<Position> consistent_cut(const Group& group);

}  // namespace specreds::replica
