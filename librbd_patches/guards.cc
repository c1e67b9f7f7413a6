#include "librbd_patches/guards.h"

#include "base/error.h"
#include "base/wait.h"
#include "librbd_patches/stock.h"

namespace specreds::patch {
namespace {

constexpr auto kFoldLimit = 60s;

void require_plain_image(Disk& disk, bool will_write) {
  const bool folded = wait_until(kFoldLimit, [&] {
    disk.refresh(will_write);
    if (disk.phase() == DiskPhase::kLost) fail(ESHUTDOWN, "this handle no longer has the disk");
    if (disk.phase() == DiskPhase::kChild) fail(EOPNOTSUPP, "stock librbd cannot read a child");
    if (disk.has_overlays() && !disk.is_writer() && !will_write)
      fail(EBUSY, "the fold is paused by a super");
    return !disk.has_overlays() && (disk.is_writer() || !will_write);
  });
  if (!folded) fail(EBUSY, "the image is still being folded");
}

}  // namespace

int changing(rbd_image_t image, const std::function<int()>& call) {
  const Handle& handle = handle_of(image);
  if (!handle.disk) return call();
  return report([&] {
    if (handle.opened_as_child)
      fail(EROFS, "a handle that was opened as the child can only do I/O");
    require_plain_image(*handle.disk, true);
    const int result = call();
    handle.disk->refresh();
    return result;
  });
}

int reading_directly(rbd_image_t image, const std::function<int(rbd_image_t)>& call) {
  Handle& handle = handle_of(image);
  Disk* disk = handle.active_disk();
  if (disk == nullptr) return call(image);
  return report([&] {
    require_plain_image(*disk, false);
    if (disk->is_writer() && !handle.opened_as_child) return call(image);
    // A writable handle might take the lock, which counts as dirty, and a child's is out of date.
    rbd_image_t opened = nullptr;
    check(
        STOCK(rbd_open_by_id_read_only)(handle.io.get(), handle.image_id.c_str(), &opened, nullptr),
        "cannot open the image again");
    const std::unique_ptr<void, int (*)(rbd_image_t)> fresh(opened, STOCK(rbd_close));
    return call(opened);
  });
}

int refusing(rbd_image_t image, const char* name, const std::function<int()>& call) {
  if (!handle_of(image).disk) return call();
  return report([&]() -> int { fail(EOPNOTSUPP, "SpecREDS does not support {}", name); });
}

}  // namespace specreds::patch
