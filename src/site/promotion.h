// Moving a group to the other site. The calls block, throw Error, and may be repeated.
#pragma once

#include "site/group_logs.h"

namespace specreds::site {

/// Throws ENODATA unless the replicas are whole and consistent with each other.
void require_promotable(GroupLogs& replicas);

/// Needs nothing from the active site. The standby's leader does the rest.
void promote(GroupLogs& replicas);

/// First stops the active site's logs and ships what is left, so that no mode loses a write.
void hand_over(GroupLogs& sources, GroupLogs& replicas);

/// Promotes a site that was deposed, with what it had then. Nothing fences the other site.
void take_back(GroupLogs& deposed);

}  // namespace specreds::site
