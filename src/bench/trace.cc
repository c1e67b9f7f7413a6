#include "bench/trace.h"

#include <linux/blktrace_api.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstring>
#include <optional>

#include "base/error.h"
#include "base/text.h"

namespace specreds::bench {
namespace {

using Kind = TracedRequest::Kind;

constexpr std::uint64_t kMaxRequestBytes = 64U << 20;
constexpr std::uint64_t kMaxDiskBytes = 1ULL << 44;
constexpr std::array<std::string_view, 4> kVerbs{"read", "write", "trim", "sync"};

void append(Trace& trace, const TracedRequest& request, const std::string& where) {
  if (request.offset > kMaxDiskBytes || request.length > kMaxDiskBytes - request.offset) {
    fail(EINVAL, "{}: the request is past the limit of 16 TiB", where);
  }
  if (request.kind != Kind::kTrim && request.length > kMaxRequestBytes) {
    fail(EINVAL, "{}: the request is over the limit of 64 MiB", where);
  }
  if (request.length > 0 || request.kind == Kind::kSync) trace.push_back(request);
}

bool has_magic(std::string_view bytes) {
  std::uint32_t magic = 0;
  if (bytes.size() >= sizeof magic) std::memcpy(&magic, bytes.data(), sizeof magic);
  return magic == (BLK_IO_TRACE_MAGIC | BLK_IO_TRACE_VERSION);
}

/// As fio does, it takes the requests as they were queued. A trace without those has them as they
/// were issued.
Trace parse_blktrace(std::string_view bytes, const std::string& name) {
  std::vector<blk_io_trace> queued;
  std::vector<blk_io_trace> issued;
  for (std::size_t at = 0; at < bytes.size();) {
    blk_io_trace event{};
    if (bytes.size() - at < sizeof event || !has_magic(bytes.substr(at))) {
      fail(EINVAL, "{}: the trace is damaged or cut off at byte {}", name, at);
    }
    std::memcpy(&event, &bytes[at], sizeof event);
    at += sizeof event + event.pdu_len;
    if ((event.action & BLK_TC_ACT(BLK_TC_NOTIFY | BLK_TC_PC)) != 0) continue;
    if ((event.action & 0xff) == __BLK_TA_QUEUE) queued.push_back(event);
    if ((event.action & 0xff) == __BLK_TA_ISSUE) issued.push_back(event);
  }
  auto& events = queued.empty() ? issued : queued;
  // Each processor has a file of its own, and they may only have been joined.
  std::stable_sort(events.begin(), events.end(),
                   [](const auto& a, const auto& b) { return a.time < b.time; });
  Trace trace;
  for (const blk_io_trace& event : events) {
    auto is = [&](unsigned category) { return (event.action & BLK_TC_ACT(category)) != 0; };
    if (event.device != events.front().device) {
      fail(EINVAL, "{}: the trace is of several devices; record only one", name);
    }
    if (is(BLK_TC_FLUSH)) trace.push_back({Kind::kSync});
    if (event.bytes == 0) continue;
    const Kind kind = is(BLK_TC_DISCARD) ? Kind::kTrim
                      : is(BLK_TC_WRITE) ? Kind::kWrite
                                         : Kind::kRead;
    append(trace, {kind, std::min<std::uint64_t>(event.sector, kMaxDiskBytes) * 512, event.bytes},
           name);
  }
  return trace;
}

std::optional<std::uint64_t> to_number(const std::string& word) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), number);
  return error == std::errc() && *end == 0 ? std::optional(number) : std::nullopt;
}

/// A line is [TIME] FILE ACTION [OFFSET LENGTH].
Trace parse_fio_log(std::string_view text, const std::string& name) {
  auto next_line = [&] {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    return trim(line);
  };
  const std::string_view heading = next_line();
  const bool has_times = heading == "fio version 3 iolog";
  if (!has_times && heading != "fio version 2 iolog") {
    fail(EINVAL,
         "{} is neither a fio log of version 2 or 3 in UTF-8, nor blktrace's binary output from a "
         "machine of this byte order (blkparse --dump-binary makes one file of that)",
         name);
  }
  Trace trace;
  std::string file;
  for (std::size_t number = 2; !text.empty(); ++number) {
    auto words = split(next_line().substr(0, 8192));
    if (words.empty()) continue;
    if (has_times) words.erase(words.begin());
    const std::string where = fmt::format("{}:{}", name, number);
    const std::string action = words.size() < 2 ? "" : words[1] == "datasync" ? "sync" : words[1];
    if (action == "add" || action == "open" || action == "close" || action == "wait") continue;
    const auto* verb = std::find(kVerbs.begin(), kVerbs.end(), action);
    if (verb == kVerbs.end() || words.size() != 4 || !to_number(words[2]) || !to_number(words[3])) {
      fail(EINVAL, "{}: expected a file, then read, write, trim or sync, an offset and a length",
           where);
    }
    if (file.empty()) file = words[0];
    if (words[0] != file) fail(EINVAL, "{}: the log is of several files; keep only one", where);
    const auto kind = static_cast<Kind>(verb - kVerbs.begin());
    append(trace,
           kind == Kind::kSync ? TracedRequest{kind}
                               : TracedRequest{kind, *to_number(words[2]), *to_number(words[3])},
           where);
  }
  return trace;
}

}  // namespace

Trace parse_trace(std::string_view bytes, const std::string& name) {
  Trace trace = has_magic(bytes) ? parse_blktrace(bytes, name)
                                 : parse_fio_log(without_byte_order_mark(bytes), name);
  if (std::none_of(trace.begin(), trace.end(),
                   [](const auto& one) { return one.kind <= Kind::kWrite; })) {
    fail(EINVAL, "{} has no reads or writes", name);
  }
  return trace;
}

std::string to_fio_log(const Trace& trace, unsigned depth) {
  std::string log = "fio version 2 iolog\ndisk add\ndisk open\n";
  for (TracedRequest request : trace) {
    do {  // fio keeps a length in 32 bits.
      const std::uint64_t length = std::min(request.length, kMaxRequestBytes);
      log += fmt::format("disk {} {} {}\n", kVerbs.at(static_cast<std::size_t>(request.kind)),
                         request.offset, length);
      request.offset += length;
      request.length -= length;
    } while (request.length > 0);
  }
  // At the end of a log, fio 3.33 frees the buffers of reads that are still in flight.
  for (unsigned i = 0; i < depth; ++i) log += "disk sync 0 0\n";
  return log + "disk close\n";
}

}  // namespace specreds::bench
