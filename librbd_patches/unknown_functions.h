// A later librbd may have functions that go past the patch, and so past the disk.
#pragma once

namespace specreds::patch {

/// Throws EOPNOTSUPP if the program is linked to such a function. It cannot tell whether one is
/// looked up by name, so it warns of the others, once.
void refuse_unknown_functions();

}  // namespace specreds::patch
