// One of the class's transactions as stock RADOS operations, for an OSD that does not run the
// class.
#pragma once

#include <map>
#include <string>

#include <rados/librados.hpp>

#include "cls_specreds/transactions.h"

namespace specreds {

/// Whether a call failed because the class is not loaded, not allowed, or does not load into that
/// OSD, which Ceph reports as EIO. The call has changed nothing.
bool class_is_missing(int result);

/// What an object is believed to hold.
struct ObjectCopy {
  bool exists = false;
  std::map<std::string, ceph::bufferlist> xattrs;
  std::map<std::string, ceph::bufferlist> keys;
};

/// Reads all that the tracker's transactions look at, in one request.
int copy_header(librados::IoCtx& pool, const std::string& header, ObjectCopy& copy);

/// Each read is answered from the copy and adds a guard. So the operation does just what the class
/// would do when it reaches the OSD, or nothing.
class StockTransaction final : public cls::Object {
 public:
  StockTransaction(const ObjectCopy& copy, ceph::bufferlist data = {});

  std::optional<std::string> xattr(const char* name) override;
  std::optional<std::string> key(const char* name) override;
  void set_xattr(const char* name, const std::string& value) override;
  void set_key(const char* name, const std::string& value) override;
  void write(std::uint32_t offset, std::uint32_t length) override;

  librados::ObjectWriteOperation& operation() { return operation_; }
  /// The object once the operation has succeeded.
  [[nodiscard]] const ObjectCopy& outcome() const { return outcome_; }
  /// Whether the operation failed because the copy was out of date.
  static bool was_stale(int result);

 private:
  const ObjectCopy& copy_;
  ObjectCopy outcome_;
  ceph::bufferlist data_;
  librados::ObjectWriteOperation operation_;
};

}  // namespace specreds
