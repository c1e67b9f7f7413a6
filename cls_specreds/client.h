// Client stubs: they add calls of the class's methods to RADOS operations.
#pragma once

#include <rados/librados.hpp>

#include "cls_specreds/encoding.h"
#include "cls_specreds/requests.h"

namespace specreds::cls {

/// `reply` is filled in for a write only if it is sent with OPERATION_RETURNVEC.
template <class Request>
void add_call(librados::ObjectOperation& operation, const Request& request,
              ceph::bufferlist* reply) {
  ceph::bufferlist input;
  input.append(encode(request));
  operation.exec(kClassName, Request::kMethod, input, reply, nullptr);
}

/// `data` is shared, not copied. It is empty for Content::kZeroes.
inline void add_overlay_write(librados::ObjectWriteOperation& operation, Extent extent,
                              const ceph::bufferlist& data) {
  ceph::bufferlist input;
  input.append(encode(WriteOverlay{.extent = extent}));
  input.append(data);
  operation.exec(kClassName, WriteOverlay::kMethod, input);
}

}  // namespace specreds::cls
