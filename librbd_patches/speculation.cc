// The functions of <specreds/librbd.h>, but for rbd_open_child().
#include <cstring>

#include <specreds/librbd.h>

#include "base/error.h"
#include "disk/superposition.h"
#include "librbd_patches/handle.h"

namespace specreds::patch {
namespace {

/// They run on the caller's own connection.
Superposition control(rados_ioctx_t io, const char* name) {
  if (io == nullptr || name == nullptr) fail(EINVAL, "the pool or the image's name is NULL");
  librados::IoCtx pool;
  librados::IoCtx::from_rados_ioctx_t(io, pool);
  return {Cluster(rados_ioctx_cct(io)), spec_in(pool, name),
          std::make_shared<librados::Rados>(pool), "", pool.get_id()};
}

int collapse(rados_ioctx_t io, const char* name, std::uint64_t generation, std::uint32_t flags) {
  const std::uint32_t side = flags & ~RBD_COLLAPSE_NO_WAIT;
  if (side != RBD_COLLAPSE_PROMOTE && side != RBD_COLLAPSE_ABORT) {
    fail(EINVAL, "the flags need one of RBD_COLLAPSE_PROMOTE and RBD_COLLAPSE_ABORT");
  }
  Superposition disk = control(io, name);
  if (generation == 0) {
    const auto speculation = disk.state().speculation;
    if (!speculation) fail(ENOENT, "{} has no child", name);
    generation = speculation->generation.number;
  }
  const bool promoted =
      disk.collapse(generation, side == RBD_COLLAPSE_PROMOTE) == Outcome::kPromoted;
  if (promoted && side == RBD_COLLAPSE_ABORT)
    fail(EALREADY, "the child of {} has been promoted", name);
  if (side == flags) {
    if (promoted)
      disk.finish_fold(generation, Cluster(rados_ioctx_cct(io)), [](const auto& /*progress*/) {});
    disk.clean_up();
  }
  if (!promoted && side == RBD_COLLAPSE_PROMOTE) fail(EBUSY, "the child of {} was discarded", name);
  return 0;
}

}  // namespace
}  // namespace specreds::patch

using namespace specreds::patch;  // NOLINT(google-build-using-namespace)

int rbd_super(rados_ioctx_t io, const char* name, uint32_t flags, uint64_t* generation) {
  return report([&] {
    if ((flags & ~RBD_SUPER_FINAL) != 0) specreds::fail(EINVAL, "unknown flags");
    const std::uint64_t made = control(io, name).super(flags == RBD_SUPER_FINAL);
    if (generation != nullptr) *generation = made;
    return 0;
  });
}

int rbd_collapse(rados_ioctx_t io, const char* name, uint64_t generation, uint32_t flags) {
  return report([&] { return collapse(io, name, generation, flags); });
}

int rbd_specreds_get_state(rados_ioctx_t io, const char* name, rbd_specreds_state_t* state,
                           size_t state_size) {
  return report([&] {
    if (state == nullptr || state_size != sizeof *state)
      specreds::fail(ERANGE, "state_size is not that of this library's structure");
    const auto record = control(io, name).state();
    const auto speculation = record.speculation.value_or(specreds::cls::Speculation{});
    *state = {speculation.generation.number,
              record.last_promoted,
              speculation.dirty ? 1U : 0U,
              speculation.is_final ? 1U : 0U,
              static_cast<uint32_t>(record.unfolded.size()),
              static_cast<uint32_t>(record.discarded.size())};
    return 0;
  });
}

const char* rbd_specreds_last_error(void) {
  return last_error();
}
