// The fixed facts about an RBD image, and whether SpecREDS can work on it.
//
// These ask Ceph's own rbd class, as the kernel's client does. Opening the image with librbd would
// take a dozen round trips and 3 MiB, in every super and for each of a monitor's services.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <utility>

#include "ceph/cluster.h"
#include "ceph/geometry.h"

namespace specreds {

class Connection;

/// A cache acknowledges writes early, a read from a replica does not bring the fence, and
/// copy-on-read turns a read into a write.
inline constexpr std::array<std::pair<const char*, const char*>, 4> kRequiredSettings{{
    {"rbd_cache", "false"},
    {"rbd_persistent_cache_mode", "disabled"},
    {"rbd_read_from_replica_policy", "default"},
    {"rbd_clone_copy_on_read", "false"},
}};

struct ImageInfo {
  ImageSpec spec;
  std::string id;
  std::int64_t data_pool_id = -1;
  std::string data_prefix;
  Geometry geometry;
  std::uint64_t size_bytes = 0;
  std::uint64_t features = 0;

  [[nodiscard]] bool has_exclusive_lock() const;
  [[nodiscard]] bool has_object_map() const;
  [[nodiscard]] std::string header_object() const { return "rbd_header." + id; }
};

/// The image with this id, or else the one that the connection names.
ImageInfo describe(Connection& connection, const std::string& id = {});

/// The id of the image that the connection names; empty if there is none.
std::string find_id(Connection& connection);
/// What the image with this id is called now; empty if it is deleted or in the trash.
std::string find_name(Connection& connection, const std::string& id);

/// Bytes that change with the image's size, features, flags and parent, and with a new snapshot.
std::string header_summary(Connection& connection, const ImageInfo& info);

/// Throws EOPNOTSUPP, naming the feature or setting and how to turn it off.
void require_supported(Connection& connection, const ImageInfo& info);

}  // namespace specreds
