// Where each byte of a data object comes from, given its overlays.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "cls_specreds/extent_map.h"

namespace specreds {

struct Overlay {
  std::uint64_t generation = 0;
  cls::ExtentMap extents;
};

enum class Source { kBase, kOverlay, kZeroes };

struct Segment {
  std::uint32_t offset = 0;
  std::uint32_t end = 0;
  Source source = Source::kBase;
  std::uint64_t generation = 0;  ///< For kOverlay.

  bool operator==(const Segment&) const = default;
};

/// Covers [offset, end) exactly and in order. `overlays` is oldest first, and the newest wins.
std::vector<Segment> resolve(std::span<const Overlay> overlays, std::uint32_t offset,
                             std::uint32_t end);

}  // namespace specreds
