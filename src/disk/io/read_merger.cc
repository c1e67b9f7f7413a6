#include "disk/io/read_merger.h"

#include <cstring>
#include <memory>
#include <utility>

namespace specreds {
namespace {

/// Up to this many, waiting to share a request would cost more than it saves.
constexpr std::size_t kMaxLoneReads = 8;
/// Also the widest gap that is read along.
constexpr std::uint32_t kSmallReadBytes = 64U << 10;
constexpr std::uint32_t kMaxMergedBytes = 1U << 20;

std::uint64_t end_in_image(const Span& span) {
  return span.image_offset + span.length;
}

}  // namespace

bool ReadMerger::continues_the_scan(const Span& span) const {
  // With striping, two parts of an object may be far apart in the image.
  return span.length <= kSmallReadBytes && span.object == last_.object &&
         span.image_offset - span.offset == last_.image_offset - last_.offset &&
         span.offset >= last_.offset && span.image_offset <= end_in_image(last_) + kSmallReadBytes;
}

void ReadMerger::read(const Span& span, char* target, Done done) {
  const bool continues = continues_the_scan(span);
  if (!waiting_.empty() &&
      (!continues || end_in_image(span) > waiting_.front().span.image_offset + kMaxMergedBytes)) {
    send_waiting();
  }
  last_ = span;
  waiting_.push_back({span, target, std::move(done)});
  if (++open_ <= kMaxLoneReads || !continues || !requests_.contains(span.object)) send_waiting();
}

void ReadMerger::send_waiting() {
  auto reads = std::exchange(waiting_, {});
  const Span first = reads.front().span;
  std::uint64_t end = 0;
  for (const Read& read : reads) end = std::max(end, end_in_image(read.span));
  const auto length = static_cast<std::uint32_t>(end - first.image_offset);
  const std::shared_ptr<char[]> shared(reads.size() > 1 ? new char[length] : nullptr);
  char* target = shared ? shared.get() : reads.front().target;
  ++requests_[first.object];
  send_(first.image_offset, length, target,
        [this, first, shared, reads = std::move(reads)](int result) {
          if (--requests_[first.object] == 0) requests_.erase(first.object);
          open_ -= reads.size();
          if (!waiting_.empty() && last_.object == first.object) send_waiting();
          for (const auto& [span, part, done] : reads) {
            if (shared && result == 0)
              std::memcpy(part, shared.get() + (span.offset - first.offset), span.length);
            done(result);
          }
        });
}

}  // namespace specreds
