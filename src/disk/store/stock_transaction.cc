#include "disk/store/stock_transaction.h"

#include <cerrno>

namespace specreds {
namespace {

using StoredValues = std::map<std::string, ceph::bufferlist>;

/// Ceph's guards take a missing value for an empty one.
ceph::bufferlist value_to_expect(const StoredValues& values, const char* name) {
  return values.contains(name) ? values.at(name) : ceph::bufferlist();
}

std::optional<std::string> value_in(const StoredValues& values, const char* name) {
  if (!values.contains(name)) return std::nullopt;
  return values.at(name).to_str();
}

const ceph::bufferlist& replace_in(StoredValues& values, const char* name,
                                   const std::string& value) {
  ceph::bufferlist bytes;
  bytes.append(value);
  return values[name] = std::move(bytes);
}

}  // namespace

bool class_is_missing(int result) {
  return result == -EOPNOTSUPP || result == -EPERM || result == -EIO;
}

int copy_header(librados::IoCtx& pool, const std::string& header, ObjectCopy& copy) {
  copy = {.exists = true};
  librados::ObjectReadOperation operation;
  operation.assert_exists();
  operation.getxattrs(&copy.xattrs, nullptr);
  operation.omap_get_vals_by_keys({cls::kSizeKey, cls::kFeaturesKey, cls::kOperationFeaturesKey},
                                  &copy.keys, nullptr);
  return pool.operate(header, &operation, nullptr);
}

StockTransaction::StockTransaction(const ObjectCopy& copy, ceph::bufferlist data)
    : copy_(copy), outcome_(copy), data_(std::move(data)) {
  outcome_.exists = true;
  if (copy.exists) {
    operation_.assert_exists();
  } else {
    operation_.create(true);  // It stands for every guard, since those fail on a missing object.
  }
}

std::optional<std::string> StockTransaction::xattr(const char* name) {
  if (copy_.exists) {
    operation_.cmpxattr(name, LIBRADOS_CMPXATTR_OP_EQ, value_to_expect(copy_.xattrs, name));
  }
  return value_in(copy_.xattrs, name);
}

std::optional<std::string> StockTransaction::key(const char* name) {
  if (copy_.exists) {
    operation_.omap_cmp({{name, {value_to_expect(copy_.keys, name), LIBRADOS_CMPXATTR_OP_EQ}}},
                        nullptr);
  }
  return value_in(copy_.keys, name);
}

void StockTransaction::set_xattr(const char* name, const std::string& value) {
  operation_.setxattr(name, replace_in(outcome_.xattrs, name, value));
}

void StockTransaction::set_key(const char* name, const std::string& value) {
  operation_.omap_set({{name, replace_in(outcome_.keys, name, value)}});
}

void StockTransaction::write(std::uint32_t offset, std::uint32_t length) {
  ceph::bufferlist bytes;
  data_.splice(0, length, &bytes);
  operation_.write(offset, bytes);
}

bool StockTransaction::was_stale(int result) {
  return result == -ECANCELED || result == -EEXIST || result == -ENOENT;
}

}  // namespace specreds
