#pragma once

#include "config/config.h"
#include "config/section.h"

namespace specreds {

/// Reads one [[service]].
ServiceConfig read_service(const Section& section, Secrets secrets);

}  // namespace specreds
