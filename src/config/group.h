#pragma once

#include "config/config.h"
#include "config/section.h"

namespace specreds {

/// Reads a [[group]], and tells each of its services of the others.
void read_group(const Section& section, std::vector<ServiceConfig>& services);

}  // namespace specreds
