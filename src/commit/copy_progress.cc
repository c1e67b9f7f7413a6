#include "commit/copy_progress.h"

#include <cmath>
#include <numeric>

#include "base/error.h"

namespace specreds::commit {
namespace {

constexpr std::uint64_t kProgressParts = 4096;
/// What going over a hole takes, beside copying as much data.
constexpr double kHoleWeight = 0.001;
constexpr auto kSampleInterval = 500ms;
constexpr std::size_t kMaxSamples = 120;

struct Weights {
  std::uint64_t part_bytes = 0;
  std::vector<double> parts;

  static int add(std::uint64_t offset, std::size_t length, int exists, void* self) {
    auto& [part_bytes, parts] = *static_cast<Weights*>(self);
    for (const std::uint64_t end = offset + length; exists != 0 && offset < end;) {
      const std::uint64_t part = offset / part_bytes;
      const std::uint64_t bytes = std::min(end, (part + 1) * part_bytes) - offset;
      if (part < parts.size())
        parts[part] += static_cast<double>(bytes) / static_cast<double>(part_bytes);
      offset += bytes;
    }
    return 0;
  }
};

}  // namespace

void CopyProgress::begin(WriteLog& source, std::uint64_t image_bytes, std::uint64_t position) {
  Weights weights{image_bytes / kProgressParts + 1, std::vector(kProgressParts, kHoleWeight)};
  if ((source.info().features & RBD_FEATURE_FAST_DIFF) != 0) {
    librbd::Image image;
    source.connection().open_image(image, true, source.info().id);
    // If it fails, the estimate is only less good.
    image.diff_iterate2(nullptr, 0, image_bytes, true, true, Weights::add, &weights);
  }
  const double total = std::accumulate(weights.parts.begin(), weights.parts.end(), 0.0);
  {
    const MutexLock lock(mutex_);
    part_bytes_ = weights.part_bytes;
    shares_ = {0};
    for (const double weight : weights.parts) shares_.push_back(shares_.back() + weight / total);
    samples_.clear();
  }
  reach(position);
}

void CopyProgress::reach(std::uint64_t position) {
  const MutexLock lock(mutex_);
  done_ = shares_.at(std::min(position / part_bytes_, kProgressParts));
  const auto now = Clock::now();
  if (samples_.empty() || now > samples_.back().first + kSampleInterval)
    samples_.emplace_back(now, done_);
  if (samples_.size() > kMaxSamples) samples_.pop_front();
}

void CopyProgress::describe(Replication& report) {
  const MutexLock lock(mutex_);
  report.copied_percent = std::min(static_cast<unsigned>(done_ * 100), 99U);
  if (samples_.size() < 3 || done_ <= samples_.front().second) return;
  const std::chrono::duration<double> taken = Clock::now() - samples_.front().first;
  constexpr double kLongestSeconds = 1e9;
  const double left = taken.count() * (1 - done_) / (done_ - samples_.front().second);
  report.copy_seconds_left =
      static_cast<std::uint64_t>(std::ceil(std::clamp(left, 0.0, kLongestSeconds)));
}

}  // namespace specreds::commit
