// Client stubs: they add calls of the class's methods to RADOS operations.
#pragma once

#include <rados/librados.hpp>

#include "cls_specreds/encoding.h"
#include "cls_specreds/requests.h"

namespace specreds::cls {

/// `reply` is filled in for a write only if it is sent with OPERATION_RETURNVEC.
inline void add_call(librados::ObjectOperation& operation, const char* method,
                     const std::string& request, ceph::bufferlist* reply) {
  ceph::bufferlist input;
  input.append(request);
  operation.exec(kClassName, method, input, reply, nullptr);
}

inline void add_get(librados::ObjectReadOperation& operation, ceph::bufferlist& reply) {
  add_call(operation, Get::kMethod, encode(Get{}), &reply);
}

/// `data` has the bytes of each extent of Content::kData in turn. It is shared, not copied.
inline void add_overlay_write(librados::ObjectWriteOperation& operation,
                              const std::vector<Extent>& extents, const ceph::bufferlist& data) {
  const bool single = extents.size() == 1;
  ceph::bufferlist input;
  input.append(single ? encode(WriteOverlay{.extent = extents.front()})
                      : encode(WriteOverlayBatch{.extents = extents}));
  input.append(data);
  operation.exec(kClassName, single ? WriteOverlay::kMethod : WriteOverlayBatch::kMethod, input);
}

}  // namespace specreds::cls
