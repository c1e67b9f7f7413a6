// Every other format of ours. Each parser gets the same bytes, and may only accept or refuse them.
#include <sys/mman.h>
#include <unistd.h>

#include <cassert>

#include "base/error.h"
#include "bench/trace.h"
#include "cls_specreds/encoding.h"
#include "cls_specreds/extent_map.h"
#include "config/config.h"
#include "disk/store/generations.h"
#include "monitor/records.h"
#include "replica/log_state.h"
#include "volume/options.h"

namespace specreds {
namespace {

template <class Stored>
void decode_and_encode(const std::string& bytes) {
  try {
    const std::string again = cls::encode(cls::decode<Stored>(bytes));
    assert(again == bytes);
  } catch (const cls::Malformed&) {
  }
}

void accept_or_refuse(const std::function<void()>& parse) {
  try {
    parse();
  } catch (const Error&) {
  }
}

void parse_everything(const std::string& bytes) {
  decode_and_encode<cls::Record>(bytes);
  decode_and_encode<cls::ExtentMap>(bytes);
  decode_and_encode<OverlayIndex>(bytes);
  InstanceName::parse(bytes);
  accept_or_refuse([&] { records::decode_service(bytes, "service"); });
  accept_or_refuse([&] { bench::parse_trace(bytes, "trace"); });
  accept_or_refuse([&] { replica::LogState::decode(bytes, "image"); });
  accept_or_refuse([&] {
    ceph::bufferlist batches;
    batches.append(bytes);
    replica::decode_batches(0, batches);
  });
  accept_or_refuse([&] { SocketAddress::parse(bytes); });
  for (const char* key :
       {"image", "generation", "mount_options", "owner", "hold", "gate", "members", "files"}) {
    accept_or_refuse([&] { VolumeOptions::parse("volume", {{key, bytes}}); });
  }
  const Descriptor file(memfd_create("config", 0));
  file.write_all(bytes, "the input");
  accept_or_refuse(
      [&] { load_config(fmt::format("/proc/self/fd/{}", file.get()), Secrets::kSkip); });
}

}  // namespace
}  // namespace specreds

extern "C" int LLVMFuzzerTestOneInput(const char* data, std::size_t size) {
  specreds::parse_everything({data, size});
  return 0;
}
