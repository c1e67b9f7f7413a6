// The JSON of `specreds status`, which is also what the leader stores and serves.
#pragma once

#include "base/json.h"
#include "monitor/board.h"

namespace specreds {

Json service_json(const std::string& name, const failover::Status& status);
Json hosts_json(const std::map<std::string, HostStatus>& hosts);

}  // namespace specreds
