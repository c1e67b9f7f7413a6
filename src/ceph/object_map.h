// RBD's object map, which says which of an image's data objects exist.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "ceph/connection.h"

namespace specreds {

/// A copy in memory, of one bit for each object.
class ObjectMap {
 public:
  /// Blocks. None if the map is missing or damaged, which librbd notices by itself.
  static std::optional<ObjectMap> load(Connection& connection, const ImageInfo& info);

  [[nodiscard]] bool lists(std::uint64_t object) const {
    return object < listed_.size() && listed_[object];
  }
  void add(std::uint64_t object);

 private:
  std::vector<bool> listed_;
};

/// As `rbd object-map check` does for a wrong map. Until it is rebuilt, no client that has read the
/// header goes by it, nor by that of a new snapshot. Blocks.
void invalidate_object_map(Connection& connection, const ImageInfo& info);

}  // namespace specreds
