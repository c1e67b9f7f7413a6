// Every overridden call that is neither opening nor I/O.
#include "librbd_patches/guards.h"
#include "librbd_patches/stock.h"

using namespace specreds::patch;  // NOLINT(google-build-using-namespace)
using specreds::Disk;
using specreds::DiskPhase;

// In these, `parameters` and `arguments` come with their parentheses, and name an `image`.
// NOLINTBEGIN(bugprone-macro-parentheses)
#define CHANGES(name, parameters, arguments)                       \
  int name parameters {                                            \
    return changing(image, [&] { return STOCK(name) arguments; }); \
  }
#define READS(name, parameters, arguments)                                                     \
  int name parameters {                                                                        \
    return reading_directly(image, [&](rbd_image_t source) { return STOCK(name) arguments; }); \
  }
#define REFUSED(name, parameters, arguments)                              \
  int name parameters {                                                   \
    return refusing(image, #name, [&] { return STOCK(name) arguments; }); \
  }
/// As REFUSED, with a completion `c`. `arguments` pass `stock` in its place.
#define REFUSED_ASYNC(name, parameters, arguments)                                    \
  int name parameters {                                                               \
    return refusing(image, #name, [&] {                                               \
      return Completion::start(c, handle_of(image).events)->forward([&](auto stock) { \
        return STOCK(name) arguments;                                                 \
      });                                                                             \
    });                                                                               \
  }
// NOLINTEND(bugprone-macro-parentheses)

using Progress = librbd_progress_fn_t;
using DiffCallback = int (*)(uint64_t, size_t, int, void*);

// clang-format off
CHANGES(rbd_resize, (rbd_image_t image, uint64_t size), (image, size))
CHANGES(rbd_resize2, (rbd_image_t image, uint64_t size, bool shrink, Progress cb, void* data),
        (image, size, shrink, cb, data))
CHANGES(rbd_resize_with_progress, (rbd_image_t image, uint64_t size, Progress cb, void* data),
        (image, size, cb, data))
CHANGES(rbd_snap_create, (rbd_image_t image, const char* name), (image, name))
CHANGES(rbd_snap_create2,
        (rbd_image_t image, const char* name, uint32_t flags, Progress cb, void* data),
        (image, name, flags, cb, data))
CHANGES(rbd_flatten, (rbd_image_t image), (image))
CHANGES(rbd_flatten_with_progress, (rbd_image_t image, Progress cb, void* data), (image, cb, data))
CHANGES(rbd_sparsify, (rbd_image_t image, size_t size), (image, size))
CHANGES(rbd_sparsify_with_progress, (rbd_image_t image, size_t size, Progress cb, void* data),
        (image, size, cb, data))
CHANGES(rbd_rebuild_object_map, (rbd_image_t image, Progress cb, void* data), (image, cb, data))

READS(rbd_diff_iterate,
      (rbd_image_t image, const char* from, uint64_t ofs, uint64_t len, DiffCallback cb, void* arg),
      (source, from, ofs, len, cb, arg))
READS(rbd_diff_iterate2,
      (rbd_image_t image, const char* from, uint64_t ofs, uint64_t len, uint8_t include_parent,
       uint8_t whole_object, DiffCallback cb, void* arg),
      (source, from, ofs, len, include_parent, whole_object, cb, arg))
#ifdef LIBRBD_SUPPORTS_DIFF_ITERATE3
READS(rbd_diff_iterate3,
      (rbd_image_t image, uint64_t from, uint64_t ofs, uint64_t len, uint32_t flags,
       DiffCallback cb, void* arg),
      (source, from, ofs, len, flags, cb, arg))
#endif
READS(rbd_copy, (rbd_image_t image, rados_ioctx_t io, const char* name), (source, io, name))
READS(rbd_copy3, (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts),
      (source, io, name, opts))
READS(rbd_copy4,
      (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts,
       size_t sparse),
      (source, io, name, opts, sparse))
READS(rbd_copy_with_progress,
      (rbd_image_t image, rados_ioctx_t io, const char* name, Progress cb, void* data),
      (source, io, name, cb, data))
READS(rbd_copy_with_progress3,
      (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts, Progress cb,
       void* data),
      (source, io, name, opts, cb, data))
READS(rbd_copy_with_progress4,
      (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts, Progress cb,
       void* data, size_t sparse),
      (source, io, name, opts, cb, data, sparse))
READS(rbd_deep_copy,
      (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts),
      (source, io, name, opts))
READS(rbd_deep_copy_with_progress,
      (rbd_image_t image, rados_ioctx_t io, const char* name, rbd_image_options_t opts, Progress cb,
       void* data),
      (source, io, name, opts, cb, data))

REFUSED(rbd_encryption_format,
        (rbd_image_t image, rbd_encryption_format_t format, void* opts, size_t size),
        (image, format, opts, size))
REFUSED(rbd_encryption_load,
        (rbd_image_t image, rbd_encryption_format_t format, void* opts, size_t size),
        (image, format, opts, size))
#ifdef LIBRBD_SUPPORTS_ENCRYPTION_LOAD2
REFUSED(rbd_encryption_load2, (rbd_image_t image, const rbd_encryption_spec_t* specs, size_t count),
        (image, specs, count))
#endif
REFUSED(rbd_snap_rollback, (rbd_image_t image, const char* name), (image, name))
REFUSED(rbd_snap_rollback_with_progress,
        (rbd_image_t image, const char* name, Progress cb, void* data), (image, name, cb, data))
REFUSED(rbd_update_features, (rbd_image_t image, uint64_t features, uint8_t enabled),
        (image, features, enabled))
REFUSED(rbd_snap_set_limit, (rbd_image_t image, uint64_t limit), (image, limit))
REFUSED(rbd_lock_release, (rbd_image_t image), (image))
REFUSED(rbd_lock_break, (rbd_image_t image, rbd_lock_mode_t mode, const char* owner),
        (image, mode, owner))
REFUSED(rbd_lock_exclusive, (rbd_image_t image, const char* cookie), (image, cookie))
REFUSED(rbd_lock_shared, (rbd_image_t image, const char* cookie, const char* tag),
        (image, cookie, tag))
REFUSED(rbd_unlock, (rbd_image_t image, const char* cookie), (image, cookie))
REFUSED(rbd_break_lock, (rbd_image_t image, const char* client, const char* cookie),
        (image, client, cookie))
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
REFUSED(rbd_mirror_image_enable, (rbd_image_t image), (image))
REFUSED(rbd_mirror_image_enable2, (rbd_image_t image, rbd_mirror_image_mode_t mode), (image, mode))

REFUSED_ASYNC(rbd_aio_mirror_image_promote, (rbd_image_t image, bool force, rbd_completion_t c),
              (image, force, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_demote, (rbd_image_t image, rbd_completion_t c), (image, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_get_info,
              (rbd_image_t image, rbd_mirror_image_info_t* info, size_t size, rbd_completion_t c),
              (image, info, size, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_get_mode,
              (rbd_image_t image, rbd_mirror_image_mode_t* mode, rbd_completion_t c),
              (image, mode, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_get_global_status,
              (rbd_image_t image, rbd_mirror_image_global_status_t* status, size_t size,
               rbd_completion_t c),
              (image, status, size, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_get_status,
              (rbd_image_t image, rbd_mirror_image_status_t* status, size_t size,
               rbd_completion_t c),
              (image, status, size, stock))
REFUSED_ASYNC(rbd_aio_mirror_image_create_snapshot,
              (rbd_image_t image, uint32_t flags, uint64_t* id, rbd_completion_t c),
              (image, flags, id, stock))
// clang-format on

int rbd_copy2(rbd_image_t src, rbd_image_t dest) {
  return refusing(dest, "copying into an open image", [&] {
    return reading_directly(src,
                            [&](rbd_image_t source) { return STOCK(rbd_copy2)(source, dest); });
  });
}

int rbd_copy_with_progress2(rbd_image_t src, rbd_image_t dest, Progress cb, void* cbdata) {
  return refusing(dest, "copying into an open image", [&] {
    return reading_directly(src, [&](rbd_image_t source) {
      return STOCK(rbd_copy_with_progress2)(source, dest, cb, cbdata);
    });
  });
}

int rbd_get_size(rbd_image_t image, uint64_t* size) {
  const int result = STOCK(rbd_get_size)(image, size);
  Disk* disk = handle_of(image).active_disk();
  if (result < 0 || disk == nullptr) return result;
  if (*size != disk->size_bytes() && !handle_of(image).opened_as_child) disk->refresh();
  *size = disk->size_bytes();
  return 0;
}

int rbd_stat(rbd_image_t image, rbd_image_info_t* info, size_t infosize) {
  const int result = STOCK(rbd_stat)(image, info, infosize);
  return result < 0 ? result : rbd_get_size(image, &info->size);
}

int rbd_is_exclusive_lock_owner(rbd_image_t image, int* is_owner) {
  const auto& disk = handle_of(image).disk;
  if (!disk) return STOCK(rbd_is_exclusive_lock_owner)(image, is_owner);
  *is_owner = disk->phase() != DiskPhase::kLost ? 1 : 0;
  return 0;
}

int rbd_lock_acquire(rbd_image_t image, rbd_lock_mode_t lock_mode) {
  const auto& disk = handle_of(image).disk;
  if (!disk) return STOCK(rbd_lock_acquire)(image, lock_mode);
  if (lock_mode != RBD_LOCK_MODE_EXCLUSIVE) return -EOPNOTSUPP;
  return disk->phase() == DiskPhase::kLost ? -ESHUTDOWN : 0;
}

namespace {

int move_to(rbd_image_t image, bool to_snapshot, const std::function<int()>& call) {
  Handle& handle = handle_of(image);
  // Its I/O would go to stock librbd, past the tracker.
  if (!to_snapshot && handle.at_snapshot && !handle.disk) return -EOPNOTSUPP;
  const int result = call();
  if (result == 0) handle.at_snapshot = to_snapshot;
  return result;
}

}  // namespace

int rbd_snap_set(rbd_image_t image, const char* snapname) {
  return move_to(image, snapname != nullptr && *snapname != 0,
                 [&] { return STOCK(rbd_snap_set)(image, snapname); });
}

int rbd_snap_set_by_id(rbd_image_t image, uint64_t snap_id) {
  return move_to(image, snap_id != LIBRADOS_SNAP_HEAD,
                 [&] { return STOCK(rbd_snap_set_by_id)(image, snap_id); });
}
