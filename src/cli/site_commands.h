#pragma once

#include "cli/deployment.h"

namespace specreds::cli {

enum class SiteChange {
  kPlanned,   ///< The active site must answer, and hands over its last writes.
  kDisaster,  ///< Only the standby must.
  kForced     ///< Back to a site that was deposed.
};

/// Begins to move the first service, with its group, and returns the site that it goes to.
Site begin_site_change(const Deployment& deployment, SiteChange change);

}  // namespace specreds::cli
