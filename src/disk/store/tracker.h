// Blocking calls to an image's tracker, through the class or with stock operations.
// cls_specreds/rules.h says what each request does.
#pragma once

#include <string>

#include "ceph/connection.h"
#include "cls_specreds/client.h"
#include "cls_specreds/transactions.h"

namespace specreds {

class Tracker {
 public:
  /// The connection must outlive this.
  Tracker(Connection& connection, const ImageInfo& info)
      : connection_(connection), header_(info.header_object()), image_(info.spec.str()) {}

  cls::Record get();

  /// Returns the rule's result, which is a negative errno if the rule refuses. Throws if the
  /// request did not reach the rule, or if its outcome is unknown.
  template <class Request>
  [[nodiscard]] int send(const Request& request) {
    Update update{Request::kMethod, cls::encode(request)};
    try {
      update.rule = [checked = cls::decode<Request>(update.input)](cls::Header& header) {
        return apply(header, checked);
      };
    } catch (const cls::Malformed&) {
      fail_with(-EINVAL);
    }
    if constexpr (std::same_as<Request, cls::Seal>) {
      update.removes_lock = request.fenced_lock && !request.fenced_lock->empty();
    }
    return execute(update);
  }

  /// The lock xattr's bytes; empty if there is none.
  std::string lock_bytes();

 private:
  struct Update {
    const char* method;
    std::string input;
    cls::Rule rule;
    bool removes_lock = false;
  };

  int execute(const Update& update);
  int through_class(const Update& update);
  int with_stock_operations(const Update& update);
  int commit(librados::ObjectWriteOperation& operation, const Update& update);
  [[noreturn]] void fail_with(int result) const;

  Connection& connection_;
  std::string header_;
  std::string image_;
};

}  // namespace specreds
