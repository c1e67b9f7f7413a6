// What the patch knows about each rbd_image_t.
//
// The program gets a real handle of stock librbd, so every call that is not overridden works on it.
// That handle never carries the image's I/O and never holds its lock: a Disk on a connection of its
// own does. A child's stock handle is read-only, so nothing can change the parent through it.
#pragma once

#include <functional>
#include <memory>

#include <rados/librados.hpp>

#include "disk/disk.h"
#include "librbd_patches/completion.h"

namespace specreds::patch {

struct Handle {
  std::unique_ptr<Disk> disk;  ///< Null for a snapshot, and for a read-only view of the parent.
  /// Its own, because a program may close or change the one that it opened the image with.
  std::unique_ptr<void, void (*)(rados_ioctx_t)> io{nullptr, rados_ioctx_destroy};
  std::string image_id;
  bool opened_as_child = false;
  bool read_only = false;
  std::atomic<bool> at_snapshot{false};
  std::shared_ptr<EventQueue> events = std::make_shared<EventQueue>();

  /// Null if I/O is stock librbd's business.
  [[nodiscard]] Disk* active_disk() const { return at_snapshot ? nullptr : disk.get(); }
};

void remember(rbd_image_t image, std::unique_ptr<Handle> handle);
std::unique_ptr<Handle> forget(rbd_image_t image);
/// An image that was not opened through the patch gets a handle with no disk.
Handle& handle_of(rbd_image_t image);

ImageSpec spec_in(librados::IoCtx& pool, const std::string& name);

/// Turns an exception into its negative errno, and keeps its text for rbd_specreds_last_error().
int report(const std::function<int()>& body) noexcept;
const char* last_error();

}  // namespace specreds::patch
