#pragma once

#include "cli/deployment.h"

namespace specreds::cli {

enum class SiteChange {
  kPlanned,   ///< The active site must answer, and hands over its last writes.
  kDisaster,  ///< Only the standby must.
  kForced     ///< To a site that was deposed, or is in the middle of a copy.
};

/// Begins to move the first service, with its group, and returns the site that it goes to.
Site begin_site_change(const Deployment& deployment, SiteChange change);

}  // namespace specreds::cli
