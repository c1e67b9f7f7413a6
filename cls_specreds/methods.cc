// The entry points that an OSD calls. Of the OSD they use only what the public objclass.h declares.
//
// Besides the errors in rules.h, as result_on_wire() changes them, every method may return:
//   -EINVAL           the request is malformed
//   -EPROTONOSUPPORT  the stored record is from a newer version; it is left untouched
//   -EBADMSG          the stored record is damaged; it is left untouched
#include <cerrno>
#include <ctime>
#include <string>

#include <rados/objclass.h>

#include "cls_specreds/encoding.h"
#include "cls_specreds/transactions.h"

CLS_VER(1, 0)       // NOLINT: Ceph's names
CLS_NAME(specreds)  // NOLINT: Ceph's names

namespace specreds::cls {
namespace {

using ceph::bufferlist;
using Context = cls_method_context_t;

constexpr unsigned kMaxTrackerRequestBytes = 8192;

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

class ObjectInOsd final : public Object {
 public:
  ObjectInOsd(Context context, bufferlist& data) : context_(context), data_(data) {}

  std::optional<std::string> xattr(const char* name) override {
    bufferlist value;
    const int result = cls_cxx_getxattr(context_, name, &value);
    if (result == -ENODATA || result == -ENOENT) return std::nullopt;
    check(result);
    return value.to_str();
  }
  std::optional<std::string> key(const char* name) override {
    bufferlist value;
    const int result = cls_cxx_map_get_val(context_, name, &value);
    if (result == -ENOENT) return std::nullopt;
    check(result);
    return value.to_str();
  }
  void set_xattr(const char* name, const std::string& value) override {
    bufferlist bytes = to_list(value);
    check(cls_cxx_setxattr(context_, name, &bytes));
  }
  void set_key(const char* name, const std::string& value) override {
    bufferlist bytes = to_list(value);
    check(cls_cxx_map_set_val(context_, name, &bytes));
  }
  void write(std::uint32_t offset, std::uint32_t length) override {
    bufferlist bytes;
    data_.splice(0, length, &bytes);
    check(cls_cxx_write(context_, static_cast<int>(offset), static_cast<int>(length), &bytes));
  }

 private:
  Context context_;
  bufferlist& data_;
};

ObjectInOsd existing_header(Context context, bufferlist& input) {
  std::uint64_t size = 0;
  std::time_t modified = 0;
  check(cls_cxx_stat(context, &size, &modified));
  return {context, input};
}

void get(Context context, bufferlist& input, bufferlist& output) {
  parse<Get>(input);
  ObjectInOsd header = existing_header(context, input);
  output = to_list(encode(read_record(header)));
}

/// Replies with one byte, the rule's result.
template <class Request>
void update(Context context, bufferlist& input, bufferlist& output) {
  const auto request = parse<Request>(input);
  ObjectInOsd header = existing_header(context, input);
  const int result = check(result_on_wire(
      update_record(header, [&](Header& loaded) { return apply(loaded, request); })));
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

void write_to_overlay(Context context, std::span<const Extent> written, bufferlist& data) {
  ObjectInOsd overlay(context, data);
  check(write_extents(overlay, written, data.length()));
}

void write_overlay(Context context, bufferlist& input, bufferlist& /*output*/) {
  const Extent extent = take_request<WriteOverlay>(input, WriteOverlay::kEncodedBytes).extent;
  write_to_overlay(context, {&extent, 1}, input);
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
  write_to_overlay(context, request.extents, input);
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
  add_method(handle, kAlwaysAnswersMethod, CLS_METHOD_RD,
             [](Context, bufferlist*, bufferlist*) { return 0; });
}

}  // namespace
}  // namespace specreds::cls

CLS_INIT(specreds) {  // NOLINT: Ceph's names
  specreds::cls::register_class();
}
