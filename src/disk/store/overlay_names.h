// The names of the objects that SpecREDS keeps beside an image; see docs/formats.md.
#pragma once

#include <cstdint>
#include <string>

#include <fmt/core.h>

#include "ceph/image.h"

namespace specreds {

inline constexpr std::string_view kOverlayPrefix = "specreds_overlay.";
inline constexpr std::string_view kIndexPrefix = "specreds_index.";
inline constexpr std::string_view kLogPrefix = "specreds_log.";
/// While the write log has this, the image alone is not the whole disk.
inline constexpr const char* kLogHeadXattr = "specreds.head";

/// The data object's name is its overlays' locator key, which puts them in its placement group.
inline std::string data_object_name(const ImageInfo& info, std::uint64_t object) {
  return fmt::format("{}.{:016x}", info.data_prefix, object);
}

/// The part after the prefix starts like a data object's, so a separate data pool's overlays name
/// the pool that holds their image.
inline std::string overlay_name(const ImageInfo& info, std::uint64_t generation,
                                std::uint64_t object) {
  const std::string_view owner = std::string_view(info.data_prefix).substr(sizeof "rbd_data");
  return fmt::format("{}{}.{}.{:016x}", kOverlayPrefix, owner, generation, object);
}

inline std::string index_name(const ImageInfo& info, std::uint64_t generation) {
  return fmt::format("{}{}.{}", kIndexPrefix, info.id, generation);
}

inline std::string log_name(const ImageInfo& info) {
  return std::string(kLogPrefix) + info.id;
}

}  // namespace specreds
