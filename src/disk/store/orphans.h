#pragma once

#include <cstdint>
#include <string>

#include "ceph/cluster.h"

namespace specreds {

/// Lists a whole pool, and deletes the overlays and indexes of images that no longer exist. An
/// image in the trash still exists. Returns how many objects went.
std::uint64_t remove_orphans(librados::Rados& rados, const std::string& pool,
                             const std::string& rados_namespace);

}  // namespace specreds
