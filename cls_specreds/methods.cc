// The entry points that an OSD calls. Of the OSD they use only what the public objclass.h declares.
//
// Besides the errors in rules.h, every method may return:
//   -EINVAL           the request is malformed
//   -EPROTONOSUPPORT  the stored record is from a newer version; it is left untouched
//   -EBADMSG          the stored record is damaged; it is left untouched
#include <cerrno>
#include <ctime>
#include <limits>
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
/// cls_rbd's key: a little-endian 64-bit count, which it enforces when a snapshot is added.
constexpr const char* kSnapshotLimitKey = "snap_limit";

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

/// `lock` must outlive the result.
Header load_header(Context context, std::string& lock) {
  // Without this, a late request would bring back the header of a removed image.
  std::uint64_t size = 0;
  std::time_t modified = 0;
  check(cls_cxx_stat(context, &size, &modified));
  lock = read_xattr(context, kLockXattr).value_or("");
  Header header{load<Record>(context, kRecordXattr), lock};
  notice_lock(header);
  return header;
}

std::uint64_t read_snapshot_limit(Context context) {
  std::uint64_t limit = std::numeric_limits<std::uint64_t>::max();
  bufferlist stored;
  const int result = cls_cxx_map_get_val(context, kSnapshotLimitKey, &stored);
  if (result == -ENOENT) return limit;
  check(result);
  const std::string bytes = stored.to_str();
  Decoder decoder(bytes);
  decoder(limit);
  return limit;
}

void write_snapshot_limit(Context context, std::uint64_t limit) {
  Encoder encoder;
  encoder(limit);
  bufferlist bytes = to_list(encoder.take());
  check(cls_cxx_map_set_val(context, kSnapshotLimitKey, &bytes));
}

/// A snapshot taken while overlays are unfolded would miss them. A limit of zero makes the OSD
/// refuse it, from the transaction that promotes on, whether or not any client is alive.
void guard_snapshots(Context context, Record& record) {
  if (!record.unfolded.empty() && !record.saved_snapshot_limit) {
    record.saved_snapshot_limit = read_snapshot_limit(context);
    write_snapshot_limit(context, 0);
  } else if (record.unfolded.empty() && record.saved_snapshot_limit) {
    const bool changed_by_operator = read_snapshot_limit(context) != 0;
    if (!changed_by_operator) write_snapshot_limit(context, *record.saved_snapshot_limit);
    record.saved_snapshot_limit.reset();
  }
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
  const int result = check(apply(header, request));
  guard_snapshots(context, header.record);
  store(context, kRecordXattr, header.record);
  output = to_list(std::string(1, static_cast<char>(result)));
}

/// Stores the bytes and their extent in one transaction. -E2BIG: more than kMaxExtents.
void write_overlay(Context context, bufferlist& input, bufferlist& /*output*/) {
  if (input.length() < WriteOverlay::kEncodedBytes) throw Failure{-EINVAL};
  bufferlist head;
  input.splice(0, WriteOverlay::kEncodedBytes, &head);
  const Extent extent = parse<WriteOverlay>(head).extent;
  const bool has_data = extent.content == Content::kData;
  if (input.length() != (has_data ? extent.length : 0)) throw Failure{-EINVAL};

  auto extents = load<ExtentMap>(context, kExtentsXattr);
  const ExtentMap before = extents;
  extents.assign(extent);
  if (extents.size() > kMaxExtents) throw Failure{-E2BIG};
  if (has_data) {
    check(cls_cxx_write(context, static_cast<int>(extent.offset), static_cast<int>(extent.length),
                        &input));
  }
  if (extents != before) store(context, kExtentsXattr, extents);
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
}

}  // namespace
}  // namespace specreds::cls

CLS_INIT(specreds) {  // NOLINT: Ceph's names
  specreds::cls::register_class();
}
