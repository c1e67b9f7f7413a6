// Opening and closing.

#include <specreds/librbd.h>

#include "base/error.h"
#include "base/log.h"
#include "base/thread.h"
#include "disk/superposition.h"
#include "librbd_patches/handle.h"
#include "librbd_patches/stock.h"
#include "librbd_patches/unknown_functions.h"

namespace specreds::patch {
namespace {

enum class By { kName, kId };
enum class Mode { kReadWrite, kReadOnly };

struct Opening {
  rados_ioctx_t io;
  By by;
  Mode mode;
  std::string name;
  std::string snapshot;
  std::optional<std::uint64_t> child;  ///< Set by rbd_open_child(); otherwise SPECREDS_ROLE says.
};

Opening opening(rados_ioctx_t io, By by, Mode mode, const char* name, const char* snapshot) {
  return {io, by, mode, name != nullptr ? name : "", snapshot != nullptr ? snapshot : ""};
}

Role role_of(const Opening& request) {
  if (request.child) return Role::kChild;
  const char* role = std::getenv("SPECREDS_ROLE");  // NOLINT(concurrency-mt-unsafe)
  return role == nullptr || *role == 0 ? Role::kParent : parse_role(role);
}

rbd_image_t open_stock(const Opening& request, bool read_only) {
  auto* call = read_only ? STOCK(rbd_open_read_only) : STOCK(rbd_open);
  if (request.by == By::kId)
    call = read_only ? STOCK(rbd_open_by_id_read_only) : STOCK(rbd_open_by_id);
  rbd_image_t image = nullptr;
  check(call(request.io, request.name.c_str(), &image,
             request.snapshot.empty() ? nullptr : request.snapshot.c_str()),
        "cannot open image {}", request.name);
  return image;
}

void attach_disk(const Opening& request, Role role, rbd_image_t image, Handle& handle) {
  const Cluster cluster(rados_ioctx_cct(request.io));
  librados::IoCtx pool;
  librados::IoCtx::from_rados_ioctx_t(request.io, pool);
  const ImageSpec spec = spec_in(pool, request.name);
  rados_ioctx_t own = nullptr;
  check(rados_ioctx_create2(rados_ioctx_get_cluster(request.io), pool.get_id(), &own),
        "cannot open pool {}", spec.pool);
  handle.io.reset(own);
  rados_ioctx_set_namespace(own, spec.rados_namespace.c_str());
  std::array<char, RBD_MAX_IMAGE_NAME_SIZE> id{};
  check(rbd_get_id(image, id.data(), id.size()), "cannot read the id of {}", spec.str());
  handle.image_id = id.data();
  if (role == Role::kChild || request.mode == Mode::kReadWrite) {
    handle.disk = std::make_unique<Disk>(cluster, spec,
                                         DiskOptions{.role = role,
                                                     .generation = request.child.value_or(0),
                                                     .image_id = handle.image_id,
                                                     .pool_id = pool.get_id()});
    return;
  }
  Superposition control(cluster, spec, std::make_shared<librados::Rados>(pool), handle.image_id,
                        pool.get_id());
  if (!control.state().unfolded.empty()) {
    fail(EBUSY,
         "{0} is being folded, and a read-only handle would miss writes; wait, or run: specreds "
         "tidy {0}",
         spec.str());
  }
}

int open_image(const Opening& request, rbd_image_t* result) {
  const int code = report([&] {
    refuse_unknown_functions();
    const Role role = role_of(request);
    auto handle = std::make_unique<Handle>();
    handle->opened_as_child = role == Role::kChild;
    handle->read_only = request.mode == Mode::kReadOnly;
    handle->at_snapshot = !request.snapshot.empty();
    std::unique_ptr<void, int (*)(rbd_image_t)> image(
        open_stock(request, handle->read_only || handle->opened_as_child), STOCK(rbd_close));
    if (!handle->at_snapshot) attach_disk(request, role, image.get(), *handle);
    remember(image.get(), std::move(handle));
    *result = image.release();
    return 0;
  });
  // An unmodified program shows only the errno. One that probes for an image expects ENOENT.
  const bool plain_miss =
      code == -ENOENT && std::string_view(last_error()).starts_with("cannot open image");
  if (code < 0 && !request.child && !plain_miss) log::error("librbd_specreds", "{}", last_error());
  return code;
}

int close_image(rbd_image_t image) {
  // It stays registered meanwhile, since a completion may still submit more.
  const int closed = report([&] {
    if (const auto& disk = handle_of(image).disk) disk->close();
    return 0;
  });
  const auto handle = forget(image);
  const int result = STOCK(rbd_close)(image);
  return closed < 0 ? closed : result;
}

int in_background(rbd_completion_t handle, std::function<int()> work) {
  Completion* completion = Completion::start(handle, nullptr);
  const int result = report([&] {
    leave_running("rbd-open", [completion, task = std::move(work)] { completion->finish(task()); });
    return 0;
  });
  if (result < 0) completion->release();
  return result;
}

}  // namespace
}  // namespace specreds::patch

using namespace specreds::patch;  // NOLINT(google-build-using-namespace)

// NOLINTBEGIN(bugprone-macro-parentheses): `name` is a parameter's.
#define DEFINE_OPEN(suffix, by, mode, name)                                             \
  int rbd_##suffix(rados_ioctx_t io, const char* name, rbd_image_t* image,              \
                   const char* snap_name) {                                             \
    return open_image(opening(io, by, mode, name, snap_name), image);                   \
  }                                                                                     \
  int rbd_aio_##suffix(rados_ioctx_t io, const char* name, rbd_image_t* image,          \
                       const char* snap_name, rbd_completion_t c) {                     \
    return in_background(c, [image, request = opening(io, by, mode, name, snap_name)] { \
      return open_image(request, image);                                                \
    });                                                                                 \
  }
// NOLINTEND(bugprone-macro-parentheses)

DEFINE_OPEN(open, By::kName, Mode::kReadWrite, name)
DEFINE_OPEN(open_by_id, By::kId, Mode::kReadWrite, id)
DEFINE_OPEN(open_read_only, By::kName, Mode::kReadOnly, name)
DEFINE_OPEN(open_by_id_read_only, By::kId, Mode::kReadOnly, id)

int rbd_open_child(rados_ioctx_t io, const char* name, uint64_t generation, rbd_image_t* image) {
  Opening request = opening(io, By::kName, Mode::kReadWrite, name, nullptr);
  request.child = generation;
  return open_image(request, image);
}

int rbd_close(rbd_image_t image) {
  return close_image(image);
}

int rbd_aio_close(rbd_image_t image, rbd_completion_t c) {
  return in_background(c, [image] { return close_image(image); });
}
