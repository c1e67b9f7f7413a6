#include "cls_specreds/transactions.h"

#include <cerrno>

#include "cls_specreds/encoding.h"

namespace specreds::cls {
namespace {

/// RBD_FEATURE_OPERATIONS.
constexpr std::uint64_t kHasOperationFeatures = 1U << 8;
constexpr std::uint64_t kUnfoldedFeature = 1ULL << 62;

template <class Stored>
Stored load(Object& object, const char* name) {
  const auto bytes = object.xattr(name);
  return bytes ? decode<Stored>(*bytes) : Stored{};
}

std::optional<std::uint64_t> read_number(Object& object, const char* key) {
  const auto bytes = object.key(key);
  if (!bytes) return std::nullopt;
  Decoder decoder(*bytes);
  std::uint64_t number = 0;
  decoder(number);
  return number;
}

/// `lock` must outlive the result.
Header load_header(Object& object, std::string& lock) {
  lock = object.xattr(kLockXattr).value_or("");
  Header header{load<Record>(object, kRecordXattr), lock};
  if (header.record.speculation) header.size_bytes = read_number(object, kSizeKey);
  notice_stock_clients(header);
  return header;
}

/// Returns the new value.
std::uint64_t change_bit(Object& object, const char* key, std::uint64_t bit, bool on) {
  const std::uint64_t bits = (read_number(object, key).value_or(0) & ~bit) | (on ? bit : 0);
  Encoder encoder;
  encoder(bits);
  object.set_key(key, encoder.take());
  return bits;
}

/// Stock librbd does not see unfolded overlays, so its snapshots would miss them. While an image
/// has an operation feature that librbd does not know, it refuses to snapshot, resize or remove it,
/// and still does I/O. That holds from the transaction that promotes, with no client alive.
void mark_unfolded(Object& object, bool unfolded) {
  const bool any = change_bit(object, kOperationFeaturesKey, kUnfoldedFeature, unfolded) != 0;
  change_bit(object, kFeaturesKey, kHasOperationFeatures, any);
}

}  // namespace

Record read_record(Object& header) {
  std::string lock;
  return load_header(header, lock).record;
}

int update_record(Object& header, const Rule& rule) {
  std::string lock;
  Header loaded = load_header(header, lock);
  const bool was_folded = loaded.record.unfolded.empty();
  const int result = rule(loaded);
  if (result < 0) return result;
  if (loaded.record.unfolded.empty() != was_folded) mark_unfolded(header, was_folded);
  header.set_xattr(kRecordXattr, encode(loaded.record));
  return result;
}

int write_extents(Object& overlay, std::span<const Extent> written, std::uint64_t data_bytes) {
  std::uint64_t wanted_bytes = 0;
  for (const Extent& extent : written) {
    if (!extent.valid()) return -EINVAL;
    if (extent.content == Content::kData) wanted_bytes += extent.length;
  }
  if (wanted_bytes != data_bytes) return -EINVAL;

  auto extents = load<ExtentMap>(overlay, kExtentsXattr);
  const ExtentMap before = extents;
  for (const Extent& extent : written) extents.assign(extent);
  if (extents.size() > kMaxExtents) return -E2BIG;
  for (const Extent& extent : written) {
    if (extent.content == Content::kData) overlay.write(extent.offset, extent.length);
  }
  if (extents != before) overlay.set_xattr(kExtentsXattr, encode(extents));
  return 0;
}

}  // namespace specreds::cls
