#include "commit/replica_image.h"

#include <bit>

#include "base/error.h"
#include "base/log.h"
#include "disk/superposition.h"

namespace specreds::commit {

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

void keep_last_whole(WriteLog& replica) {
  drop_last_whole(replica);
  librbd::Image image;
  replica.connection().open_image(image, false, replica.info().id);
  check(image.snap_create(kLastWholeSnapshot), "cannot take a snapshot before the copy");
  log::info(replica.info().spec.str(),
            "the other site keeps its last whole state as the snapshot {}", kLastWholeSnapshot);
}

void drop_last_whole(WriteLog& replica) {
  librbd::Image image;
  replica.connection().open_image(image, false, replica.info().id);
  const int result = image.snap_remove(kLastWholeSnapshot);
  if (result != -ENOENT) check(result, "cannot remove the snapshot {}", kLastWholeSnapshot);
}

}  // namespace specreds::commit
