// A thin C++ wrapper of <specreds/librbd.h>, in which errors are exceptions.
//
// librbd's own C++ classes are not patched: to SpecREDS, a librbd::Image is a stock client.
#ifndef SPECREDS_LIBRBD_HPP
#define SPECREDS_LIBRBD_HPP

#include <cerrno>
#include <memory>
#include <string>
#include <system_error>
#include <utility>

#include <specreds/librbd.h>

namespace specreds {

struct ImageCloser {
  void operator()(rbd_image_t image) const { rbd_close(image); }
};

/// Pass get() to librbd's C functions.
using ImageHandle = std::unique_ptr<void, ImageCloser>;

/// One image, by name. `io` must outlive this and its handles. The calls throw std::system_error.
class SpeculativeImage {
 public:
  SpeculativeImage(rados_ioctx_t io, std::string name) : io_(io), name_(std::move(name)) {}

  ImageHandle open_parent() {
    rbd_image_t image = nullptr;
    check(rbd_open(io_, name_.c_str(), &image, nullptr));
    return ImageHandle(image);
  }

  ImageHandle open_child(uint64_t generation = 0) {
    rbd_image_t image = nullptr;
    check(rbd_open_child(io_, name_.c_str(), generation, &image));
    return ImageHandle(image);
  }

  /// Returns the generation.
  uint64_t super(uint32_t flags = 0) {
    uint64_t generation = 0;
    check(rbd_super(io_, name_.c_str(), flags, &generation));
    return generation;
  }

  /// False if the parent was dirty, so that the child is discarded.
  bool promote(uint64_t generation = 0, uint32_t flags = 0) {
    const int result = rbd_collapse(io_, name_.c_str(), generation, flags | RBD_COLLAPSE_PROMOTE);
    if (result != -EBUSY) check(result);
    return result == 0;
  }

  void abort(uint64_t generation = 0, uint32_t flags = 0) {
    check(rbd_collapse(io_, name_.c_str(), generation, flags | RBD_COLLAPSE_ABORT));
  }

  rbd_specreds_state_t state() {
    rbd_specreds_state_t result{};
    check(rbd_specreds_get_state(io_, name_.c_str(), &result, sizeof result));
    return result;
  }

 private:
  static void check(int result) {
    if (result < 0)
      throw std::system_error(-result, std::generic_category(), rbd_specreds_last_error());
  }

  rados_ioctx_t io_;
  std::string name_;
};

}  // namespace specreds

#endif
