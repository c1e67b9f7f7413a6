// What a request does to one object. The class runs these inside the OSD. Where it is not loaded,
// the client runs them on a copy, and sends the changes on condition that what they read still
// holds.
//
// They throw Malformed if a stored record is damaged or newer, and set nothing if they return a
// negative errno.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>

#include "cls_specreds/rules.h"

namespace specreds::cls {

/// cls_rbd's keys on an image's header, each 64 bits.
inline constexpr const char* kSizeKey = "size";
inline constexpr const char* kFeaturesKey = "features";
inline constexpr const char* kOperationFeaturesKey = "op_features";

/// One RADOS object during a transaction, which does not see its own changes.
class Object {
 public:
  virtual std::optional<std::string> xattr(const char* name) = 0;
  virtual std::optional<std::string> key(const char* name) = 0;
  virtual void set_xattr(const char* name, const std::string& value) = 0;
  virtual void set_key(const char* name, const std::string& value) = 0;
  /// Stores the next `length` bytes of the request's data.
  virtual void write(std::uint32_t offset, std::uint32_t length) = 0;

 protected:
  ~Object() = default;
};

/// `header` must exist. Otherwise a late request would bring back that of a removed image.
Record read_record(Object& header);

using Rule = std::function<int(Header&)>;

/// Returns the rule's result.
int update_record(Object& header, const Rule& rule);

/// Stores the bytes together with their extents. -EINVAL: an extent is not valid, or they do not
/// add up to `data_bytes`. -E2BIG: more than kMaxExtents.
int write_extents(Object& overlay, std::span<const Extent> written, std::uint64_t data_bytes);

}  // namespace specreds::cls
