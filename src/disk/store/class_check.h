#pragma once

#include <cstdint>
#include <set>

#include "ceph/cluster.h"

namespace specreds {

/// OSDs by number.
struct ClassCheck {
  std::set<int> working;
  std::set<int> failing;
  std::set<int> unknown;  ///< No request can be sent to exactly that OSD.
};

/// Asks every OSD that serves the pool to run the class, with this connection's caps.
ClassCheck check_class(librados::Rados& rados, std::int64_t pool_id,
                       const std::string& rados_namespace);

}  // namespace specreds
