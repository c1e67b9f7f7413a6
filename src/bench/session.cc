#include "bench/session.h"

#include <atomic>
#include <csignal>

#include "base/error.h"

namespace specreds::bench {
namespace {

std::atomic<bool> interrupted;

}  // namespace

void catch_interrupts() {
  for (const int number : {SIGINT, SIGTERM}) {
    (void)std::signal(number, [](int /*number*/) { interrupted = true; });
  }
}

void check_interrupt() {
  if (interrupted) fail(EINTR, "interrupted");
}

}  // namespace specreds::bench
