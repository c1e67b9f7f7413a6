// What an image's objects hold, as its OSDs tell it without sending the bytes.
#pragma once

#include <deque>
#include <span>

#include "commit/write_log.h"

namespace specreds::commit {

struct Fingerprint {
  enum class Kind { kUnknown, kZeroes, kData };

  Kind kind = Kind::kUnknown;
  std::uint64_t bytes = 0;  ///< Of kData. The rest of the object is zeroes.
  std::optional<std::uint64_t> hash;

  /// False if either does not say enough.
  [[nodiscard]] bool is_same_as(const Fingerprint& other) const;
  [[nodiscard]] bool matches(std::span<const char> object) const;
};

/// It follows a clone to its ancestors. It knows nothing of overlays or of the write log.
/// The calls block, and throw Error.
class Fingerprints {
 public:
  explicit Fingerprints(WriteLog& log);

  /// One for each of `hashed`, which says whether that object's data is worth reading for a hash.
  std::vector<Fingerprint> of(std::uint64_t first, const std::vector<bool>& hashed);

 private:
  struct Layer {
    ImageInfo info;
    librados::IoCtx pool;
    std::uint64_t inherited_bytes = 0;
  };

  Geometry geometry_;
  std::deque<Layer> layers_;  // The image, and then those ancestors that are laid out as it is.
};

inline bool is_laid_out_alike(const Geometry& one, const Geometry& other) {
  return one.object_bytes == other.object_bytes && one.stripe_count == other.stripe_count &&
         (one.stripe_count == 1 || one.stripe_unit_bytes == other.stripe_unit_bytes);
}

}  // namespace specreds::commit
