#include "commit/copier.h"

#include <future>

#include "base/thread.h"
#include "commit/fingerprints.h"
#include "commit/in_flight.h"
#include "disk/store/tracker.h"

namespace specreds::commit {
namespace {

constexpr std::uint64_t kObjectsAtOnce = 128;
constexpr std::uint64_t kReadAheadBytes = 16U << 20;
constexpr std::uint64_t kZeroRunBytes = 64U << 10;

bool has_overlays(WriteLog& log) {
  return !Tracker(log.connection(), log.info()).get().unfolded.empty();
}

/// What one of the replica's objects should hold, as it is being read from the disk.
class ObjectRead {
 public:
  ObjectRead(const CopyJob& job, std::uint64_t object, const Fingerprint& theirs)
      : stream_(job.stream), object_(object), theirs_(theirs) {
    const Geometry& geometry = job.replica.info().geometry;
    geometry.for_each_span(object, 0, geometry.object_bytes, job.disk.size_bytes(),
                           [&](const Span& span) { spans_.push_back(span); });
    if (spans_.empty()) return;
    bytes_.push_back(ceph::buffer::create(spans_.back().offset + spans_.back().length));
    ticket_ = stream_.begin_copy(spans_.front().image_offset,
                                 spans_.back().image_offset + spans_.back().length);
    for (const Span& span : spans_) {
      job.disk.read(span.image_offset, {bytes_.c_str() + span.offset, span.length}, reads_.add());
    }
  }
  ~ObjectRead() {
    if (ticket_ != 0) stream_.end_copy(ticket_, {});
  }
  ObjectRead(const ObjectRead&) = delete;
  ObjectRead& operator=(const ObjectRead&) = delete;

  [[nodiscard]] std::uint64_t object() const { return object_; }

  /// Puts it into the stream, unless the replica has it. Returns how many bytes that added.
  std::uint64_t finish() {
    check(reads_.wait_for_fewer_than(1), "cannot read what is to be copied");
    if (spans_.empty() || theirs_.matches({bytes_.c_str(), bytes_.length()})) return 0;
    std::vector<Write> content = runs();
    std::uint64_t bytes = 0;
    for (const Write& run : content) bytes += run.data.length();
    // A little data would keep the whole buffer in memory until it is shipped.
    if (2 * bytes < bytes_.length()) {
      for (Write& run : content) run.data.rebuild();
    }
    stream_.end_copy(std::exchange(ticket_, 0), content);
    return std::max<std::uint64_t>(bytes, kZeroRunBytes);
  }

 private:
  [[nodiscard]] std::vector<Write> runs() const {
    WriteSet content;
    for (const Span& span : spans_) {
      Write whole{span.image_offset, span.length};
      whole.data.substr_of(bytes_, span.offset, span.length);
      for (std::uint64_t offset = whole.offset; offset < whole.end(); offset += kZeroRunBytes) {
        Write part = whole.part(offset, std::min(offset + kZeroRunBytes, whole.end()));
        if (part.data.is_zero()) part.data.clear();
        if (part.data.length() > 0 || theirs_.kind != Fingerprint::Kind::kZeroes) content.add(part);
      }
    }
    return content.joined();
  }

  Stream& stream_;
  std::uint64_t object_;
  Fingerprint theirs_;
  std::vector<Span> spans_;
  ceph::bufferlist bytes_;
  std::uint64_t ticket_ = 0;
  InFlight reads_;
};

class Copier {
 public:
  Copier(const CopyJob& job, std::stop_token stop)
      : job_(job), stop_(std::move(stop)), geometry_(job.replica.info().geometry) {}

  void run() {
    const std::uint64_t size = job_.disk.size_bytes();
    job_.progress.begin(job_.source, size, offset_of(job_.first_object));
    // The leader there folds what a primary of that site has left.
    await([&] { return !has_overlays(job_.replica); });
    theirs_.emplace(job_.replica);
    const std::uint64_t objects = geometry_.object_limit(size);
    auto compare_from = [&](std::uint64_t first) {
      return in_parallel("compare", [this, first, objects] {
        return compare(first, std::min(first + kObjectsAtOnce, objects));
      });
    };
    auto next = compare_from(job_.first_object);
    for (std::uint64_t first = job_.first_object; first < objects; first += kObjectsAtOnce) {
      const auto different = next.get();
      next = compare_from(first + kObjectsAtOnce);
      for (const auto& [object, theirs] : different) {
        while (reads_.size() * geometry_.object_bytes >= kReadAheadBytes) finish_oldest();
        reads_.emplace_back(job_, object, theirs);
      }
      while (!reads_.empty()) finish_oldest();
      await([] { return true; });
      reach(std::min(first + kObjectsAtOnce, objects), 0);
    }
  }

 private:
  [[nodiscard]] std::uint64_t offset_of(std::uint64_t object) const {
    return object * geometry_.object_bytes;
  }

  /// The objects that may differ, with what the replica has.
  std::map<std::uint64_t, Fingerprint> compare(std::uint64_t first, std::uint64_t end) {
    if (first >= end) return {};
    const auto theirs = theirs_->of(first, std::vector(end - first, true));
    if (!ours_ && is_laid_out_alike(geometry_, job_.source.info().geometry) &&
        !has_overlays(job_.source)) {
      ours_.emplace(job_.source);
    }
    std::vector<bool> hashed;
    for (const Fingerprint& print : theirs) hashed.push_back(print.hash.has_value());
    const auto ours = ours_ ? ours_->of(first, hashed) : std::vector<Fingerprint>(theirs.size());
    std::map<std::uint64_t, Fingerprint> different;
    for (std::size_t i = 0; i < theirs.size(); ++i) {
      if (!ours[i].is_same_as(theirs[i])) different.emplace(first + i, theirs[i]);
    }
    return different;
  }

  void finish_oldest() {
    await([&] { return is_within_rate() && job_.has_room(); });
    const std::uint64_t bytes = reads_.front().finish();
    owed_bytes_ += static_cast<double>(bytes);
    reach(reads_.front().object() + 1, bytes);
    reads_.pop_front();
  }

  void reach(std::uint64_t objects, std::uint64_t bytes) {
    job_.on_copied(objects, bytes);
    job_.progress.reach(offset_of(objects));
  }

  /// The limit may change at any moment.
  bool is_within_rate() {
    const auto now = Clock::now();
    const std::chrono::duration<double> passed = now - std::exchange(paid_until_, now);
    const auto rate = static_cast<double>(job_.bytes_per_second);
    // A little credit, for the time between two looks.
    owed_bytes_ = rate == 0 ? 0 : std::max(owed_bytes_ - rate * passed.count(), -rate / 10);
    return owed_bytes_ <= 0;
  }

  /// As long as the other site takes, or until the shipper gives up on it.
  void await(const std::function<bool()>& condition) {
    auto is_met = [&] {
      if (stop_.stop_requested()) fail(ECANCELED, "the copy was interrupted");
      return condition();
    };
    while (!wait_until(1s, is_met, 8ms)) {
    }
  }

  const CopyJob& job_;
  std::stop_token stop_;
  const Geometry geometry_;
  std::optional<Fingerprints> theirs_, ours_;  // For one compare() at a time.
  std::deque<ObjectRead> reads_;
  double owed_bytes_ = 0;
  Clock::time_point paid_until_ = Clock::now();
};

}  // namespace

void copy_differences(const CopyJob& job, const std::stop_token& stop) {
  Copier(job, stop).run();
}

}  // namespace specreds::commit
