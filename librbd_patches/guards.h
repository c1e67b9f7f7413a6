// The rules for calls that stock librbd carries out. docs/library.md lists which call has which.
#pragma once

#include <functional>

#include "librbd_patches/handle.h"

namespace specreds::patch {

/// For a call that changes the image. It waits for the fold, and counts as a write of the parent.
/// librbd then passes it to the lock's holder, which is this handle's disk.
int changing(rbd_image_t image, const std::function<int()>& call);

/// For a call that reads the image's data by itself, and so needs it to have no overlays. `call`
/// gets the stock handle to use.
int reading_directly(rbd_image_t image, const std::function<int(rbd_image_t)>& call);

/// For a call that would go around the disk, or take its lock away.
int refusing(rbd_image_t image, const char* name, const std::function<int()>& call);

}  // namespace specreds::patch
