#include "disk/store/orphans.h"

#include <charconv>
#include <map>
#include <optional>

#include <rados/librados.hpp>

#include "base/error.h"
#include "base/text.h"
#include "disk/store/overlay_names.h"

namespace specreds {
namespace {

/// The id of the pool that has the image's header, and the image's id.
using Owner = std::pair<std::int64_t, std::string>;

std::optional<Owner> owner_of(const std::string& object, std::int64_t own_pool) {
  const auto parts = split(object, ".");
  const bool is_overlay = object.starts_with(kOverlayPrefix);
  if (parts.size() == (is_overlay ? 4 : 3) && (is_overlay || object.starts_with(kIndexPrefix))) {
    return Owner{own_pool, parts[1]};
  }
  if (parts.size() == 2 && object.starts_with(kLogPrefix)) return Owner{own_pool, parts[1]};
  std::int64_t pool = -1;
  if (is_overlay && parts.size() == 5)
    std::from_chars(parts[1].data(), parts[1].data() + parts[1].size(), pool);
  return pool >= 0 ? std::optional(Owner{pool, parts[2]}) : std::nullopt;
}

bool exists(librados::Rados& rados, const Owner& owner, const std::string& rados_namespace) {
  librados::IoCtx pool;
  int result = rados.ioctx_create2(owner.first, pool);
  if (result == 0) {
    pool.set_namespace(rados_namespace);
    result = pool.stat(ImageInfo{.id = owner.second}.header_object(), nullptr, nullptr);
  }
  if (result != -ENOENT)
    check(result, "cannot tell whether the image with id {} exists", owner.second);
  return result == 0;
}

}  // namespace

std::uint64_t remove_orphans(librados::Rados& rados, const std::string& pool,
                             const std::string& rados_namespace) {
  check(rados.wait_for_latest_osdmap(), "cannot get the latest OSD map");
  librados::IoCtx listing;
  check(rados.ioctx_create(pool.c_str(), listing), "cannot open pool '{}'", pool);
  listing.set_namespace(rados_namespace);
  librados::IoCtx removing;
  removing.dup(listing);

  std::map<Owner, bool> alive;
  std::uint64_t removed = 0;
  for (auto object = listing.nobjects_begin(); object != listing.nobjects_end(); ++object) {
    const auto owner = owner_of(object->get_oid(), listing.get_id());
    if (!owner) continue;
    if (!alive.contains(*owner)) alive[*owner] = exists(rados, *owner, rados_namespace);
    if (alive[*owner]) continue;
    removing.locator_set_key(object->get_locator());
    const int result = removing.remove(object->get_oid(), librados::OPERATION_FULL_TRY);
    if (result != -ENOENT) check(result, "cannot remove {}", object->get_oid());
    ++removed;
  }
  return removed;
}

}  // namespace specreds
