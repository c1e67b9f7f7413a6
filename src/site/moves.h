// Performs the moves of replica/promotion.h. The calls block, throw Error, and may be repeated.
#pragma once

#include "site/group_logs.h"

namespace specreds::site {

void promote(GroupLogs& replicas, bool force = false);
void hand_over(GroupLogs& sources, GroupLogs& replicas);

}  // namespace specreds::site
