// RBD's striping: where an image's bytes sit in its data objects.
#pragma once

#include <algorithm>
#include <cstdint>

namespace specreds {

/// Bytes that are contiguous both in the image and in one object.
struct Span {
  std::uint64_t image_offset = 0;
  std::uint64_t object = 0;
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
};

struct Geometry {
  std::uint32_t object_bytes = 0;
  std::uint32_t stripe_unit_bytes = 0;
  std::uint64_t stripe_count = 1;

  /// The longest span that starts at `image_offset`, up to `length`.
  [[nodiscard]] Span span_of_image(std::uint64_t image_offset, std::uint64_t length) const {
    const std::uint64_t unit = image_offset / stripe_unit_bytes;
    const std::uint64_t stripe = unit / stripe_count;
    const std::uint64_t within = image_offset % stripe_unit_bytes;
    return {image_offset, stripe / units_per_object() * stripe_count + unit % stripe_count,
            static_cast<std::uint32_t>(stripe % units_per_object() * stripe_unit_bytes + within),
            static_cast<std::uint32_t>(std::min(length, stripe_unit_bytes - within))};
  }

  /// Calls `visit` with each span of an object's bytes [offset, end) that is inside the image.
  template <class Visit>
  void for_each_span(std::uint64_t object, std::uint32_t offset, std::uint32_t end,
                     std::uint64_t image_bytes, Visit&& visit) const {
    while (offset < end) {
      const std::uint64_t stripe =
          object / stripe_count * units_per_object() + offset / stripe_unit_bytes;
      const std::uint64_t image_offset =
          (stripe * stripe_count + object % stripe_count) * stripe_unit_bytes +
          offset % stripe_unit_bytes;
      if (image_offset >= image_bytes) return;
      const Span span = span_of_image(
          image_offset, std::min<std::uint64_t>(end - offset, image_bytes - image_offset));
      visit(span);
      offset += span.length;
    }
  }

  /// No byte of an image of this size is in an object with this number or a higher one.
  [[nodiscard]] std::uint64_t object_limit(std::uint64_t image_bytes) const {
    const std::uint64_t set_bytes = object_bytes * stripe_count;
    return (image_bytes + set_bytes - 1) / set_bytes * stripe_count;
  }

 private:
  [[nodiscard]] std::uint64_t units_per_object() const { return object_bytes / stripe_unit_bytes; }
};

}  // namespace specreds
