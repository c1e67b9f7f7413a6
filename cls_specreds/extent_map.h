// Which bytes of a data object an overlay replaces.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace specreds::cls {

/// The overlay's xattr that holds its ExtentMap.
inline constexpr const char* kExtentsXattr = "specreds.extents";
/// RBD's largest object size.
inline constexpr std::uint32_t kMaxObjectBytes = 32U << 20;
/// Bounds the xattr, which every write rewrites. A client that gets there fills in the gaps.
inline constexpr std::size_t kMaxExtents = 2048;

enum class Content : std::uint8_t { kData, kZeroes, kLast = kZeroes };

struct Extent {
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
  Content content = Content::kData;

  [[nodiscard]] std::uint32_t end() const { return offset + length; }
  [[nodiscard]] bool valid() const {
    return length > 0 && offset < kMaxObjectBytes && length <= kMaxObjectBytes - offset;
  }
  bool operator==(const Extent&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.offset, self.length, self.content); }
};

/// Sorted, disjoint extents; neighbours with the same content are one. It is a flat vector rather
/// than an interval tree because a child keeps millions of extents in memory.
class ExtentMap {
 public:
  static constexpr std::uint8_t kVersion = 1;

  /// Puts a valid extent on top. Adds at most two to size().
  void assign(Extent extent);
  /// The extents that overlap [offset, end), not clipped to it.
  [[nodiscard]] std::span<const Extent> overlapping(std::uint32_t offset, std::uint32_t end) const;
  [[nodiscard]] std::size_t size() const { return extents_.size(); }

  [[nodiscard]] bool valid() const;
  bool operator==(const ExtentMap&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.extents_); }

 private:
  std::vector<Extent> extents_;
};

}  // namespace specreds::cls
