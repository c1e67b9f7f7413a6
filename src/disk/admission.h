// Becoming an image's parent or its child, in place of whoever was before. These calls block.
#pragma once

#include <cstdint>
#include <string>

#include "disk/io/link.h"

namespace specreds {

/// Makes `session` the parent, without setting the dirty bit. Returns the address of the dead
/// writer that it fenced, if any. Throws EBUSY if the parent is alive.
std::string claim_parent(Link& link, std::uint64_t session);

/// Throws EBUSY if a live stock client holds the lock, or a kernel has the image mapped. Either
/// would hand the lock over when asked, even with a file system mounted.
void require_no_stock_user(Link& link);

/// Makes `session` the child of `generation` once that is sealed, or of the open one if it is 0.
/// Returns the generation as it was before. Nothing that was read from the image earlier counts.
cls::Generation claim_child(Link& link, std::uint64_t session, std::uint64_t generation);

/// Throws EUCLEAN. Call it once the last writer is fenced.
void require_no_log(Link& link);

}  // namespace specreds
