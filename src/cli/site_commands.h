#pragma once

#include "cli/deployment.h"

namespace specreds::cli {

/// Begins to move the first service, with its group, to the site that is its standby, and returns
/// that site. With `planned`, the active site must answer, and hands over its last writes.
Site begin_site_change(const Deployment& deployment, bool planned);

}  // namespace specreds::cli
