// Folding in a full pool. Until an image is folded, librbd removes neither it nor its snapshots, so
// the fold must not wait for the space that this would free. These calls block.
#pragma once

#include <cstdint>

#include "ceph/connection.h"

namespace specreds {

/// Whether Ceph holds back writes to one of the image's pools, for lack of space or for a quota.
bool is_full(Connection& connection, const ImageInfo& info);

/// Makes a data object exist, with at least `end` bytes, and changes nothing that the image or a
/// snapshot reads. A full pool refuses only what makes an object longer, so librbd can then write
/// those bytes. `image` has the lock, and nothing else may use the object meanwhile.
void force_room(Connection& connection, librbd::Image& image, const ImageInfo& info,
                std::uint64_t object, std::uint32_t end);

}  // namespace specreds
