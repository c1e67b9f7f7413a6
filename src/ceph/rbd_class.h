// Calls to Ceph's own rbd class, for what librbd does not offer.
#pragma once

#include <cstdint>
#include <string>

#include <rados/librados.hpp>

#include "cls_specreds/encoding.h"

namespace specreds::rbd_class {

/// CEPH_NOSNAP: the image itself.
inline constexpr std::uint64_t kHead = ~1ULL;

/// For the plain types that are used here, Ceph's encoding is the same as ours.
ceph::bufferlist arguments(const auto&... values) {
  cls::Encoder encoder;
  encoder(values...);
  ceph::bufferlist bytes;
  bytes.append(encoder.take());
  return bytes;
}

void unpack(const ceph::bufferlist& reply, auto&... values) {
  const std::string bytes = reply.to_str();
  cls::Decoder decoder(bytes, bytes.size());
  decoder(values...);
}

/// For a method that only reads.
inline int call(librados::IoCtx& pool, const std::string& object, const char* method,
                ceph::bufferlist input, ceph::bufferlist& reply) {
  librados::ObjectReadOperation operation;
  operation.exec("rbd", method, input, &reply, nullptr);
  return pool.operate(object, &operation, nullptr);
}

}  // namespace specreds::rbd_class
