// The entry points that an OSD calls. Of the OSD they use only what the public objclass.h declares.
//
// Besides the errors in rules.h, every method may return:
//   -EINVAL           the request is malformed
//   -EPROTONOSUPPORT  the stored record is from a newer version; it is left untouched
//   -EBADMSG          the stored record is damaged; it is left untouched
#include <cerrno>
#include <ctime>
#include <string>

#include <rados/objclass.h>

#include "cls_specreds/encoding.h"
#include "cls_specreds/rules.h"

CLS_VER(1, 0)       // NOLINT: Ceph's names
CLS_NAME(specreds)  // NOLINT: Ceph's names

namespace specreds::cls {
namespace {

using ceph::bufferlist;
using Context = cls_method_context_t;

constexpr unsigned kMaxTrackerRequestBytes = 8192;
/// cls_rbd's keys, each 64 bits, and its RBD_FEATURE_OPERATIONS.
constexpr const char* kSizeKey = "size";
constexpr const char* kFeaturesKey = "features";
constexpr const char* kOperationFeaturesKey = "op_features";
constexpr std::uint64_t kHasOperationFeatures = 1U << 8;
constexpr std::uint64_t kUnfoldedFeature = 1ULL << 62;

/// Ends a method; the OSD then drops its transaction.
struct Failure {
  int result;
};

int check(int result) {
  if (result < 0) throw Failure{result};
  return result;
}

bufferlist to_list(const std::string& bytes) {
  bufferlist list;
  list.append(bytes.data(), static_cast<unsigned>(bytes.size()));
  return list;
}

template <class Request>
Request parse(const bufferlist& input) {
  if (input.length() > kMaxTrackerRequestBytes) throw Failure{-EINVAL};
  try {
    return decode<Request>(input.to_str());
  } catch (const Malformed&) {
    throw Failure{-EINVAL};
  }
}

std::optional<std::string> read_xattr(Context context, const char* name) {
  bufferlist value;
  const int result = cls_cxx_getxattr(context, name, &value);
  if (result == -ENODATA || result == -ENOENT) return std::nullopt;
  check(result);
  return value.to_str();
}

template <class Stored>
Stored load(Context context, const char* name) {
  const auto bytes = read_xattr(context, name);
  return bytes ? decode<Stored>(*bytes) : Stored{};
}

void store(Context context, const char* name, const auto& value) {
  bufferlist bytes = to_list(encode(value));
  check(cls_cxx_setxattr(context, name, &bytes));
}

std::optional<std::uint64_t> read_number(Context context, const char* key) {
  bufferlist stored;
  const int result = cls_cxx_map_get_val(context, key, &stored);
  if (result == -ENOENT) return std::nullopt;
  check(result);
  const std::string bytes = stored.to_str();
  Decoder decoder(bytes);
  std::uint64_t number = 0;
  decoder(number);
  return number;
}

/// `lock` must outlive the result.
Header load_header(Context context, std::string& lock) {
  // Without this, a late request would bring back the header of a removed image.
  std::uint64_t size = 0;
  std::time_t modified = 0;
  check(cls_cxx_stat(context, &size, &modified));
  lock = read_xattr(context, kLockXattr).value_or("");
  Header header{load<Record>(context, kRecordXattr), lock};
  if (header.record.speculation) header.size_bytes = read_number(context, kSizeKey);
  notice_stock_clients(header);
  return header;
}

/// Returns the new value.
std::uint64_t change_bit(Context context, const char* key, std::uint64_t bit, bool on) {
  const std::uint64_t bits = (read_number(context, key).value_or(0) & ~bit) | (on ? bit : 0);
  Encoder encoder;
  encoder(bits);
  bufferlist bytes = to_list(encoder.take());
  check(cls_cxx_map_set_val(context, key, &bytes));
  return bits;
}

/// Stock librbd does not see unfolded overlays, so its snapshots would miss them. While an image
/// has an operation feature that librbd does not know, it refuses to snapshot, resize or remove it,
/// and still does I/O. That holds from the transaction that promotes, with no client alive.
void mark_unfolded(Context context, bool unfolded) {
  const bool any = change_bit(context, kOperationFeaturesKey, kUnfoldedFeature, unfolded) != 0;
  change_bit(context, kFeaturesKey, kHasOperationFeatures, any);
}

void get(Context context, bufferlist& input, bufferlist& output) {
  parse<Get>(input);
  std::string lock;
  output = to_list(encode(load_header(context, lock).record));
}

/// Replies with one byte, the rule's result.
template <class Request>
void update(Context context, bufferlist& input, bufferlist& output) {
  const auto request = parse<Request>(input);
  std::string lock;
  Header header = load_header(context, lock);
  const bool was_folded = header.record.unfolded.empty();
  const int result = check(apply(header, request));
  if (header.record.unfolded.empty() != was_folded) mark_unfolded(context, was_folded);
  store(context, kRecordXattr, header.record);
  output = to_list(std::string(1, static_cast<char>(result)));
}

/// Takes a request of that length off the front.
template <class Request>
Request take_request(bufferlist& input, std::uint64_t length) {
  if (input.length() < length) throw Failure{-EINVAL};
  bufferlist head;
  input.splice(0, static_cast<unsigned>(length), &head);
  return parse<Request>(head);
}

/// Stores the bytes and their extents in one transaction. -E2BIG: more than kMaxExtents.
void write_extents(Context context, std::span<const Extent> written, bufferlist& data) {
  std::uint64_t data_bytes = 0;
  for (const Extent& extent : written) {
    if (extent.content == Content::kData) data_bytes += extent.length;
  }
  if (data.length() != data_bytes) throw Failure{-EINVAL};

  auto extents = load<ExtentMap>(context, kExtentsXattr);
  const ExtentMap before = extents;
  for (const Extent& extent : written) extents.assign(extent);
  if (extents.size() > kMaxExtents) throw Failure{-E2BIG};
  for (const Extent& extent : written) {
    if (extent.content != Content::kData) continue;
    bufferlist bytes;
    data.splice(0, extent.length, &bytes);
    check(cls_cxx_write(context, static_cast<int>(extent.offset), static_cast<int>(extent.length),
                        &bytes));
  }
  if (extents != before) store(context, kExtentsXattr, extents);
}

void write_overlay(Context context, bufferlist& input, bufferlist& /*output*/) {
  const Extent extent = take_request<WriteOverlay>(input, WriteOverlay::kEncodedBytes).extent;
  write_extents(context, {&extent, 1}, input);
}

void write_overlay_batch(Context context, bufferlist& input, bufferlist& /*output*/) {
  using Request = WriteOverlayBatch;
  if (input.length() < Request::kLeadingBytes) throw Failure{-EINVAL};
  std::string leading;
  input.begin().copy(Request::kLeadingBytes, leading);
  std::uint8_t version = 0;
  std::uint32_t count = 0;
  Decoder decoder(leading);
  decoder(version, count);
  const auto request = take_request<Request>(
      input, Request::kLeadingBytes + std::uint64_t{count} * Request::kExtentBytes);
  write_extents(context, request.extents, input);
}

/// No exception may reach the OSD.
template <void (*Method)(Context, bufferlist&, bufferlist&)>
int guarded(Context context, bufferlist* input, bufferlist* output) noexcept {
  try {
    Method(context, *input, *output);
    return 0;
  } catch (const Failure& failure) {
    return failure.result;
  } catch (const NewerVersion&) {
    return -EPROTONOSUPPORT;
  } catch (const Malformed& error) {
    CLS_ERR("damaged record: %s", error.what());
    return -EBADMSG;
  } catch (const std::exception& error) {
    CLS_ERR("%s", error.what());
    return -EIO;
  }
}

void add_method(cls_handle_t handle, const char* name, int flags, cls_method_cxx_call_t call) {
  cls_method_handle_t method = nullptr;
  cls_register_cxx_method(handle, name, flags, call, &method);
}

template <class... Requests>
void add_updates(cls_handle_t handle) {
  (add_method(handle, Requests::kMethod, CLS_METHOD_RD | CLS_METHOD_WR, guarded<update<Requests>>),
   ...);
}

void register_class() {
  cls_handle_t handle = nullptr;
  cls_register(kClassName, &handle);
  add_method(handle, Get::kMethod, CLS_METHOD_RD, guarded<get>);
  add_method(handle, WriteOverlay::kMethod, CLS_METHOD_RD | CLS_METHOD_WR, guarded<write_overlay>);
  add_updates<Begin, Seal, AttachParent, ReleaseParent, EvictChild, AttachChild, ReleaseChild,
              Collapse, ReportFold, ForgetDiscarded>(handle);
  add_method(handle, WriteOverlayBatch::kMethod, CLS_METHOD_RD | CLS_METHOD_WR,
             guarded<write_overlay_batch>);
}

}  // namespace
}  // namespace specreds::cls

CLS_INIT(specreds) {  // NOLINT: Ceph's names
  specreds::cls::register_class();
}
