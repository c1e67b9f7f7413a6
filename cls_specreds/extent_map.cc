#include "cls_specreds/extent_map.h"

#include <algorithm>
#include <array>

namespace specreds::cls {

void ExtentMap::assign(Extent extent) {
  // [first, last) overlap or touch the new extent. Only the two outer ones can leave a remainder.
  const auto first = std::partition_point(extents_.begin(), extents_.end(),
                                          [&](const Extent& e) { return e.end() < extent.offset; });
  const auto last = std::partition_point(first, extents_.end(),
                                         [&](const Extent& e) { return e.offset <= extent.end(); });
  std::array<Extent, 3> replacement;
  auto* out = replacement.begin();
  auto append = [&](Extent next) {
    if (out != replacement.begin() && (out - 1)->content == next.content) {
      (out - 1)->length += next.length;
    } else {
      *out++ = next;
    }
  };
  if (first != last && first->offset < extent.offset) {
    append({first->offset, extent.offset - first->offset, first->content});
  }
  append(extent);
  if (first != last && (last - 1)->end() > extent.end()) {
    append({extent.end(), (last - 1)->end() - extent.end(), (last - 1)->content});
  }
  extents_.insert(extents_.erase(first, last), replacement.begin(), out);
}

std::span<const Extent> ExtentMap::overlapping(std::uint32_t offset, std::uint32_t end) const {
  const auto first = std::partition_point(extents_.begin(), extents_.end(),
                                          [&](const Extent& e) { return e.end() <= offset; });
  const auto last =
      std::partition_point(first, extents_.end(), [&](const Extent& e) { return e.offset < end; });
  return {first, last};
}

bool ExtentMap::valid() const {
  std::uint32_t covered = 0;
  for (const Extent& extent : extents_) {
    if (!extent.valid() || extent.offset < covered) return false;
    covered = extent.end();
  }
  return extents_.size() <= kMaxExtents;
}

}  // namespace specreds::cls
