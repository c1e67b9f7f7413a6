// Preload this into a volume driver, of any release, to keep its disks from finishing a fold.
//
// While /run/hold-fold exists, a write of a whole object to the image waits. Only a fold makes one,
// so the disk goes on serving the other objects.
#include <dlfcn.h>
#include <unistd.h>

#include <chrono>
#include <thread>

#include <rbd/librbd.hpp>

namespace {

constexpr size_t kObjectBytes = 4 << 20;

bool is_held() {
  return access("/run/hold-fold", F_OK) == 0;
}

[[gnu::noinline]] const char* name_of_caller() {
  Dl_info caller{};
  dladdr(__builtin_return_address(0), &caller);
  return caller.dli_sname;
}

}  // namespace

int librbd::Image::aio_write(uint64_t off, size_t len, ceph::bufferlist& bl,
                             RBD::AioCompletion* c) {
  using Write = int (*)(Image*, uint64_t, size_t, ceph::bufferlist&, RBD::AioCompletion*);
  const auto stock = reinterpret_cast<Write>(dlsym(RTLD_NEXT, name_of_caller()));
  if (len != kObjectBytes || !is_held()) return stock(this, off, len, bl, c);
  std::thread([=, this, data = bl]() mutable {
    while (is_held()) std::this_thread::sleep_for(std::chrono::milliseconds(50));
    stock(this, off, len, data, c);
  }).detach();
  return 0;
}
