// Recorded I/O: blktrace's binary files, and fio's logs of version 2 or 3.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace specreds::bench {

struct TracedRequest {
  enum class Kind { kRead, kWrite, kTrim, kSync };
  Kind kind = Kind::kRead;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;

  bool operator==(const TracedRequest&) const = default;
};
using Trace = std::vector<TracedRequest>;

inline constexpr std::size_t kMaxTraceBytes = 256U << 20;

/// Throws EINVAL, saying where in the file called `name`.
Trace parse_trace(std::string_view bytes, const std::string& name);

/// As a log of version 2, for fio to replay at this depth.
std::string to_fio_log(const Trace& trace, unsigned depth);

}  // namespace specreds::bench
