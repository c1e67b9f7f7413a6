#include "ceph/object_map.h"

#include "base/error.h"
#include "ceph/rbd_class.h"

namespace specreds {

std::optional<ObjectMap> ObjectMap::load(Connection& connection, const ImageInfo& info) {
  ceph::bufferlist reply;
  const int result =
      rbd_class::call(connection.pool(), "rbd_object_map." + info.id, "object_map_load", {}, reply);
  if (result == -ENOENT || result == -EINVAL) return std::nullopt;
  check(result, "cannot read the object map of {}", info.spec.str());

  // A header with its length first, and then two bits for each object, the highest first.
  std::uint32_t header_bytes = 0;
  std::uint16_t versions = 0;
  std::uint32_t fields_bytes = 0;
  std::uint64_t objects = 0;
  rbd_class::unpack(reply, header_bytes, versions, fields_bytes, objects);
  const std::uint64_t start = sizeof header_bytes + header_bytes;
  if (start > reply.length() || objects > (reply.length() - start) * 4) {
    fail(EBADMSG, "the object map of {} is damaged", info.spec.str());
  }
  const char* states = reply.c_str() + start;
  ObjectMap map;
  map.listed_.resize(objects);
  for (std::uint64_t object = 0; object < objects; ++object) {
    const auto four = static_cast<std::uint8_t>(states[object / 4]);
    map.listed_[object] = (four & (0xc0U >> (object % 4 * 2))) != 0;
  }
  return map;
}

void ObjectMap::add(std::uint64_t object) {
  if (object >= listed_.size()) listed_.resize(object + 1);
  listed_[object] = true;
}

void invalidate_object_map(Connection& connection, const ImageInfo& info) {
  const std::uint64_t features = describe(connection, info.id).features;
  std::uint64_t flags = RBD_FLAG_OBJECT_MAP_INVALID;
  if ((features & RBD_FEATURE_FAST_DIFF) != 0) flags |= RBD_FLAG_FAST_DIFF_INVALID;
  ceph::bufferlist input = rbd_class::arguments(flags, flags, rbd_class::kHead);
  librados::ObjectWriteOperation operation;
  operation.exec("rbd", "set_flags", input);
  check(connection.pool().operate(info.header_object(), &operation),
        "cannot mark the object map of {} invalid", info.spec.str());
}

}  // namespace specreds
