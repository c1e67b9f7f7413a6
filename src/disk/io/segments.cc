#include "disk/io/segments.h"

#include <algorithm>

namespace specreds {

std::vector<Segment> resolve(std::span<const Overlay> overlays, std::uint32_t offset,
                             std::uint32_t end) {
  std::vector<Segment> segments{{offset, end}};
  for (auto overlay = overlays.rbegin(); overlay != overlays.rend(); ++overlay) {
    std::vector<Segment> refined;
    for (Segment rest : segments) {
      if (rest.source == Source::kBase) {
        for (const cls::Extent& extent : overlay->extents.overlapping(rest.offset, rest.end)) {
          const std::uint32_t from = std::max(extent.offset, rest.offset);
          const std::uint32_t to = std::min(extent.end(), rest.end);
          if (from > rest.offset) refined.push_back({rest.offset, from});
          refined.push_back(extent.content == cls::Content::kData
                                ? Segment{from, to, Source::kOverlay, overlay->generation}
                                : Segment{from, to, Source::kZeroes});
          rest.offset = to;
        }
      }
      if (rest.offset < rest.end) refined.push_back(rest);
    }
    segments = std::move(refined);
  }
  return segments;
}

}  // namespace specreds
