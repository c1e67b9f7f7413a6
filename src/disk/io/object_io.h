// The operations on one data object that take several requests. For tasks only; `done` runs as a
// later task.
#pragma once

#include <span>

#include "disk/io/link.h"
#include "disk/io/segments.h"

namespace specreds {

struct ObjectView {
  Link& link;
  std::uint64_t image_bytes;
  std::uint64_t object;
  std::span<const Overlay> overlays;  ///< Oldest first. Needed only during the call.
};

/// Reads [offset, end) through the overlays. Leaves alone what is past the end of the image.
void read_object(const ObjectView& view, std::uint32_t offset, std::uint32_t end, char* target,
                 Done done);

/// Copies the overlays' content into the image, then deletes them. Nothing else may use the object
/// meanwhile. If it stops anywhere, the object still reads the same.
void fold_object(const ObjectView& view, Done done);

/// Rewrites the whole object into its newest overlay, as a single extent. Nothing else may
/// use the object meanwhile.
void fill_overlay(const ObjectView& view, Done done);

}  // namespace specreds
