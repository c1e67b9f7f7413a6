#include "disk/io/full_pool.h"

#include <algorithm>

#include "base/error.h"
#include "base/json.h"
#include "ceph/rbd_class.h"
#include "disk/store/overlay_names.h"

namespace specreds {
namespace {

/// What the image reads where this object belongs.
ceph::bufferlist content_of(librbd::Image& image, const ImageInfo& info, std::uint64_t object) {
  std::uint64_t size = 0;
  check(image.size(&size), "cannot read the size of {}", info.spec.str());
  ceph::bufferlist content;
  info.geometry.for_each_span(object, 0, info.geometry.object_bytes, size, [&](const Span& span) {
    ceph::bufferlist part;
    check(static_cast<int>(image.read(span.image_offset, span.length, part)), "cannot read {}",
          info.spec.str());
    content.claim_append(part);
  });
  return content;
}

/// Has librbd list the object in the object maps of the image and its snapshots, which it does
/// before it tries to create one. Writing a zero over a zero changes nothing, however far it gets.
void list_in_object_maps(librbd::Image& image, const ImageInfo& info, std::uint64_t object) {
  info.geometry.for_each_span(object, 0, 1, UINT64_MAX, [&](const Span& span) {
    ceph::bufferlist expected;
    expected.append_zero(1);
    ceph::bufferlist written = expected;
    std::uint64_t mismatch = 0;
    const auto result = static_cast<int>(
        image.compare_and_write(span.image_offset, 1, expected, written, &mismatch, 0));
    if (result == -ENOSPC || result == -EDQUOT || result == -EILSEQ) return;
    check(result, "cannot write to {}", info.spec.str());
  });
}

void preserve_snapshots(Connection& connection, const ImageInfo& info, librados::IoCtx& data_pool) {
  ceph::bufferlist reply;
  check(rbd_class::call(connection.pool(), info.header_object(), "get_snapcontext", {}, reply),
        "cannot list the snapshots of {}", info.spec.str());
  std::uint64_t sequence = 0;
  std::vector<librados::snap_t> snapshots;
  rbd_class::unpack(reply, sequence, snapshots);
  check(data_pool.selfmanaged_snap_set_write_ctx(sequence, snapshots),
        "cannot use the snapshots of {}", info.spec.str());
}

}  // namespace

bool is_full(Connection& connection, const ImageInfo& info) {
  constexpr std::uint64_t kFullFlag = 2;
  ceph::bufferlist reply;
  // A user who may not ask can still fold in the usual way.
  if (connection.rados().mon_command(
          R"({"prefix":"osd pool ls","detail":"detail","format":"json"})", {}, &reply, nullptr) <
      0) {
    return false;
  }
  const Json pools = Json::parse(reply.to_str(), nullptr, false);
  return pools.is_array() && std::any_of(pools.begin(), pools.end(), [&](const Json& pool) {
           const auto id = pool.value("pool_id", std::int64_t{-1});
           return (id == info.data_pool_id || id == connection.pool().get_id()) &&
                  (pool.value("flags", std::uint64_t{0}) & kFullFlag) != 0;
         });
}

void force_room(Connection& connection, librbd::Image& image, const ImageInfo& info,
                std::uint64_t object, std::uint32_t end) {
  librados::IoCtx pool = connection.data_pool(info);
  const std::string name = data_object_name(info, object);
  auto length = [&]() -> std::optional<std::uint64_t> {
    std::uint64_t bytes = 0;
    const int result = pool.stat(name, &bytes, nullptr);
    if (result == -ENOENT) return std::nullopt;
    check(result, "cannot read {}", name);
    return bytes;
  };
  // The OSDs still stop these at their fail-safe ratio.
  auto force = [&](librados::ObjectWriteOperation& operation) {
    check(pool.operate(name, &operation, librados::OPERATION_FULL_FORCE), "cannot make room for {}",
          name);
  };

  if (!length()) {
    list_in_object_maps(image, info, object);
    // As librbd does, a clone's object gets its parent's data as if from before every snapshot.
    if (ceph::bufferlist inherited = content_of(image, info, object); !inherited.is_zero()) {
      librados::ObjectWriteOperation operation;
      operation.exec("rbd", "copyup", inherited);
      force(operation);
    }
  }
  if (length().value_or(0) >= end) return;
  preserve_snapshots(connection, info, pool);
  librados::ObjectWriteOperation operation;
  operation.create(false);
  operation.truncate(end);
  force(operation);
}

}  // namespace specreds
