// The class's methods, on an OSD that is one object in memory. An input is a series of calls:
// a byte for the method, a byte for the length, and the request.
#include <cassert>
#include <map>
#include <vector>

#include <rados/objclass.h>

#include "cls_specreds/encoding.h"
#include "cls_specreds/requests.h"

namespace {

using Values = std::map<std::string, std::string>;

/// A method does not see its own writes, and they are dropped if it fails.
struct Transaction {
  const Values& before;
  Values written;
};

std::vector<cls_method_cxx_call_t> methods;

int get(void* context, const std::string& key, ceph::bufferlist* value, int missing) {
  const Values& values = static_cast<Transaction*>(context)->before;
  if (!values.contains(key)) return missing;
  value->append(values.at(key));
  return 0;
}

int set(void* context, const std::string& key, ceph::bufferlist* value) {
  static_cast<Transaction*>(context)->written[key] = value->to_str();
  return 0;
}

void check_stored(const Values& values) {
  namespace cls = specreds::cls;
  if (values.contains(cls::kExtentsXattr))
    cls::decode<cls::ExtentMap>(values.at(cls::kExtentsXattr));
  if (!values.contains(cls::kRecordXattr)) return;
  const auto record = cls::decode<cls::Record>(values.at(cls::kRecordXattr));
  const auto& speculation = record.speculation;
  assert(!(speculation && speculation->sealed && !speculation->dirty && record.parent.may_write));
  assert(record.last_promoted <= record.last_generation);
  assert(record.unfolded.size() <= cls::kMaxPendingGenerations);
}

}  // namespace

int cls_log(int /*level*/, const char* /*format*/, ...) {
  return 0;
}
int cls_register(const char* /*name*/, cls_handle_t* /*handle*/) {
  return 0;
}
int cls_register_cxx_method(cls_handle_t /*hclass*/, const char* /*method*/, int /*flags*/,
                            cls_method_cxx_call_t class_call, cls_method_handle_t* /*handle*/) {
  methods.push_back(class_call);
  return 0;
}
int cls_cxx_stat(cls_method_context_t /*hctx*/, uint64_t* /*size*/, time_t* /*mtime*/) {
  return 0;
}
int cls_cxx_write(cls_method_context_t /*hctx*/, int ofs, int len, ceph::bufferlist* bl) {
  assert(ofs >= 0 && len > 0 && bl->length() == static_cast<unsigned>(len));
  return 0;
}
int cls_cxx_getxattr(cls_method_context_t hctx, const char* name, ceph::bufferlist* outbl) {
  return get(hctx, name, outbl, -ENODATA);
}
int cls_cxx_setxattr(cls_method_context_t hctx, const char* name, ceph::bufferlist* inbl) {
  return set(hctx, name, inbl);
}
int cls_cxx_map_get_val(cls_method_context_t hctx, const std::string& key,
                        ceph::bufferlist* outbl) {
  return get(hctx, key, outbl, -ENOENT);
}
int cls_cxx_map_set_val(cls_method_context_t hctx, const std::string& key, ceph::bufferlist* inbl) {
  return set(hctx, key, inbl);
}

extern "C" int LLVMFuzzerTestOneInput(const char* data, std::size_t size) {
  if (methods.empty()) __cls_init();
  Values object;
  for (std::string_view rest(data, size); rest.size() >= 2;) {
    const auto method = methods[static_cast<std::uint8_t>(rest[0]) % methods.size()];
    const std::string_view request = rest.substr(2, static_cast<std::uint8_t>(rest[1]));
    rest.remove_prefix(2 + request.size());
    ceph::bufferlist input;
    ceph::bufferlist output;
    input.append(std::string(request));
    Transaction transaction{object};
    const int result = method(&transaction, &input, &output);
    assert(result != -EIO && result != -EBADMSG && result != -EAGAIN && result != -EINPROGRESS);
    if (result < 0) continue;
    transaction.written.merge(object);
    object = std::move(transaction.written);
    check_stored(object);
  }
  return 0;
}
