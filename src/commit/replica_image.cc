#include "commit/replica_image.h"

#include <bit>

#include "base/error.h"
#include "base/log.h"
#include "disk/superposition.h"
#include "replica/step.h"

namespace specreds::commit {
namespace {

std::uint64_t last_whole_of(librbd::Image& image) {
  std::uint64_t id = 0;
  const int result = image.snap_get_id(kLastWholeSnapshot, &id);
  if (result == -ENOENT) return 0;
  check(result, "cannot look for the snapshot {}", kLastWholeSnapshot);
  return id;
}

}  // namespace

WriteLog open_replica(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
                      const ImageInfo& source, std::uint64_t pair) {
  const ImageSpec& spec = source.spec;
  auto replica = find_log(rados, spec);
  if (!replica) {
    Connection connection(rados, spec);
    librbd::ImageOptions options;
    options.set(RBD_IMAGE_OPTION_ORDER, std::countr_zero(source.geometry.object_bytes));
    check(librbd::RBD().create4(connection.pool(), spec.name.c_str(), source.size_bytes, options),
          "cannot create {}", spec.str());
    replica = WriteLog::open(rados, spec);
  }
  const LogHeader header = replica->header();
  if (header.exists() ? header.state.pair != pair
                      : !Superposition(cluster, spec, rados).is_blank()) {
    fail(EEXIST, "its {} is not a replica of this disk, and is left alone; rename or remove it",
         spec.str());
  }
  return std::move(*replica);
}

std::uint64_t find_last_whole(WriteLog& replica) {
  librbd::Image image;
  replica.connection().open_image(image, true, replica.info().id);
  return last_whole_of(image);
}

std::uint64_t keep_last_whole(WriteLog& replica) {
  librbd::Image image;
  replica.connection().open_image(image, false, replica.info().id);
  check(image.snap_create(kLastWholeSnapshot), "cannot take a snapshot before the copy");
  const std::uint64_t id = last_whole_of(image);
  if (id == 0) fail(ECANCELED, "someone has removed the snapshot {}", kLastWholeSnapshot);
  log::info(replica.info().spec.str(),
            "the other site keeps its last whole state as the snapshot {}", kLastWholeSnapshot);
  return id;
}

void drop_last_whole(WriteLog& replica, std::uint64_t id) {
  librbd::Image image;
  replica.connection().open_image(image, false, replica.info().id);
  if (last_whole_of(image) != id) return;
  const int result = image.snap_remove(kLastWholeSnapshot);
  if (result != -ENOENT) check(result, "cannot remove the snapshot {}", kLastWholeSnapshot);
}

std::uint64_t go_back_to_last_whole(WriteLog& replica, std::optional<std::uint64_t> id) {
  const std::string name = replica.info().spec.str();
  librbd::Image image;
  replica.connection().open_image(image, false, replica.info().id);
  const std::uint64_t found = last_whole_of(image);
  if (found == 0 || id.value_or(found) != found) {
    fail(ENODATA, "{} is partly overwritten by a copy, and the snapshot {} from before is gone",
         name, kLastWholeSnapshot);
  }
  log::warning(name, "rolling back to the snapshot {}", kLastWholeSnapshot);
  check(image.snap_rollback(kLastWholeSnapshot), "cannot roll {} back", name);
  return found;
}

}  // namespace specreds::commit
