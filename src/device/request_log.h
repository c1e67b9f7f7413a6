// Notes when a device's last request came, and records them all as a fio log of version 3 if
// $SPECREDS_TRACE names a file.
#pragma once

#include <fcntl.h>

#include <atomic>
#include <cstdlib>

#include "base/error.h"
#include "base/files.h"
#include "base/log.h"
#include "base/wait.h"

namespace specreds {

/// For one thread. The log just ends when it is full or cannot be written.
class RequestLog {
 public:
  /// Throws if the file exists, or cannot be made.
  RequestLog() {
    const char* path = std::getenv("SPECREDS_TRACE");  // NOLINT(concurrency-mt-unsafe)
    if (path == nullptr || *path == 0) return;
    file_ = Descriptor::open(path, O_WRONLY | O_CREAT | O_EXCL);
    file_.write_all("fio version 3 iolog\n0 disk add\n0 disk open\n", path);
  }

  void add(const char* verb, std::uint64_t offset, std::uint64_t length) {
    last_request_.store(Clock::now(), std::memory_order_relaxed);
    if (file_.get() < 0) return;
    try {
      if (++requests_ > kMaxRequests) fail(EFBIG, "it has {} requests", kMaxRequests);
      file_.write_all(
          fmt::format("{} disk {} {} {}\n", (Clock::now() - start_) / 1us, verb, offset, length),
          "the trace");
    } catch (const Error& error) {
      log::warning("trace", "ends here: {}", error.what());
      file_.reset();
    }
  }

  /// Any thread may ask.
  [[nodiscard]] Clock::time_point last_request() const { return last_request_; }

 private:
  static constexpr std::size_t kMaxRequests = 4'000'000;
  Descriptor file_;
  Clock::time_point start_ = Clock::now();
  std::atomic<Clock::time_point> last_request_ = start_;
  std::size_t requests_ = 0;
};

}  // namespace specreds
