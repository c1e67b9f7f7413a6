// Preloaded, it kills a restore that has overwritten the start of the image and nothing more.
#include <csignal>

#include <rbd/librbd.hpp>

int librbd::Image::snap_rollback_with_progress(const char* /*snapshot*/,
                                               ProgressContext& /*progress*/) {
  write_zeroes(0, 1U << 20, 0, 0);
  flush();
  return std::raise(SIGKILL);
}
