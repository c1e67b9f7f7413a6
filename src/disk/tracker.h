// Blocking calls to an image's tracker. cls_specreds/rules.h says what each request does.
#pragma once

#include <string>

#include "cls_specreds/client.h"
#include "disk/connection.h"

namespace specreds {

class Tracker {
 public:
  /// The connection must outlive this.
  Tracker(Connection& connection, const ImageInfo& info)
      : pool_(connection.pool()), header_(info.header_object()), image_(info.spec.str()) {}

  cls::Record get();

  /// Returns the rule's result, which is a negative errno if the rule refuses. Throws if the
  /// request did not reach the rule, or if its outcome is unknown.
  template <class Request>
  [[nodiscard]] int send(const Request& request) {
    librados::ObjectWriteOperation operation;
    ceph::bufferlist reply;
    cls::add_call(operation, request, &reply);
    if constexpr (std::same_as<Request, cls::Seal>) {
      if (request.fenced_lock && !request.fenced_lock->empty()) operation.rmxattr(cls::kLockXattr);
    }
    return execute(operation, reply);
  }

  /// The lock xattr's bytes; empty if there is none.
  std::string lock_bytes();

 private:
  int execute(librados::ObjectWriteOperation& operation, const ceph::bufferlist& reply);

  librados::IoCtx& pool_;
  std::string header_;
  std::string image_;
};

/// Throws for the result of a failed call to the class, saying what to do about it.
[[noreturn]] void fail_class_call(int result, const std::string& subject);

}  // namespace specreds
