#include "commit/copier.h"

#include "disk/operate.h"
#include "disk/overlay_names.h"
#include "disk/tracker.h"

namespace specreds::commit {
namespace {

constexpr std::uint64_t kObjectsAtOnce = 128;
constexpr std::uint64_t kZeroRunBytes = 64U << 10;
/// Enough to keep a long link busy, and well inside the application's window.
constexpr std::uint64_t kCopyAheadBytes = 4U << 20;

/// Whether its data objects, in order, are the whole of it.
bool is_plain(WriteLog& log) {
  librbd::Image image;
  log.connection().open_image(image, true, log.info().id);
  std::uint64_t overlap = 0;
  check(image.overlap(&overlap), "cannot read {}", log.info().spec.str());
  return overlap == 0 && log.info().geometry.stripe_count == 1 &&
         Tracker(log.connection(), log.info()).get().unfolded.empty();
}

/// One for each object; empty if there is none.
class Checksums {
 public:
  Checksums(WriteLog& log, std::uint64_t first, std::uint64_t count)
      : pool_(log.connection().data_pool(log.info())), sums_(count) {
    for (std::uint64_t i = 0; i < count; ++i) {
      ceph::bufferlist seed;
      seed.append_zero(sizeof(std::uint64_t));
      librados::ObjectReadOperation operation;
      operation.checksum(LIBRADOS_CHECKSUM_TYPE_XXHASH64, seed, 0, 0, 0, &sums_[i], nullptr);
      operate(pool_, data_object_name(log.info(), first + i), operation, 0,
              [done = reads_.add()](int result) { done(result == -ENOENT ? 0 : result); });
    }
  }

  const ceph::bufferlist& of(std::uint64_t index) {
    check(reads_.wait_for_fewer_than(1), "cannot compare the images");
    return sums_[index];
  }

 private:
  librados::IoCtx pool_;
  std::vector<ceph::bufferlist> sums_;
  InFlight reads_;
};

class Copier {
 public:
  Copier(const CopyJob& job, std::stop_token stop) : job_(job), stop_(std::move(stop)) {}

  void run() {
    // Once the other site has applied this batch, nothing older can still land in its image.
    ship_marker();
    await([&](const auto& progress) {
      return progress.applied >= job_.start && job_.replica.header().tail > job_.start;
    });
    const std::uint64_t object_bytes = job_.source.info().geometry.object_bytes;
    const bool comparable = object_bytes == job_.replica.info().geometry.object_bytes &&
                            is_plain(job_.source) && is_plain(job_.replica);
    const std::uint64_t objects = (job_.disk.size_bytes() + object_bytes - 1) / object_bytes;
    for (std::uint64_t first = 0; first < objects; first += kObjectsAtOnce) {
      const std::uint64_t count = std::min(kObjectsAtOnce, objects - first);
      Checksums ours(job_.source, first, comparable ? count : 0);
      Checksums theirs(job_.replica, first, comparable ? count : 0);
      for (std::uint64_t i = 0; i < count; ++i) {
        job_.percent = static_cast<unsigned>((first + i) * 100 / objects);
        if (comparable && ours.of(i).contents_equal(theirs.of(i))) continue;
        for (std::uint64_t done = 0; done < object_bytes; done += kMaxWriteBytes) {
          copy((first + i) * object_bytes + done, std::min(kMaxWriteBytes, object_bytes - done));
        }
      }
      await([](const auto&) { return true; });
    }
    ship_marker();
  }

 private:
  /// As long as the other site takes, or until the shipper gives up on it.
  void await(const std::function<bool(const Stream::Progress&)>& condition) {
    while (!wait_until(1s, [&] {
      const auto progress = job_.stream.progress();
      if (stop_.stop_requested() || progress.lost || !progress.following) {
        fail(ECANCELED, "the copy was interrupted");
      }
      return condition(progress);
    })) {
    }
  }

  void ship_marker() {
    job_.stream.end_copy({});
    const Mark mark = job_.stream.progress().accepted;
    await([&](const auto& progress) { return progress.batched >= mark; });
    const Position position = job_.stream.progress().head;
    await([&](const auto& progress) { return progress.shipped >= position; });
  }

  void copy(std::uint64_t offset, std::uint64_t length) {
    await([](const auto& progress) {
      return progress.accepted - progress.batched + progress.head - progress.shipped <
             kCopyAheadBytes;
    });
    const std::uint64_t end = std::min(offset + length, job_.disk.size_bytes());
    if (offset >= end) return;
    Write whole{offset, end - offset};
    whole.data.push_back(ceph::buffer::create(static_cast<unsigned>(whole.length)));
    job_.stream.begin_copy(offset, end);
    InFlight read;
    job_.disk.read(offset, {whole.data.c_str(), whole.length}, read.add());
    check(read.wait_for_fewer_than(1), "cannot read what is to be copied");
    WriteSet content;
    for (; offset < end; offset += kZeroRunBytes) {
      Write part = whole.part(offset, std::min(offset + kZeroRunBytes, end));
      if (part.data.is_zero()) part.data.clear();
      content.add(part);
    }
    job_.stream.end_copy(content.joined());
  }

  const CopyJob& job_;
  std::stop_token stop_;
};

}  // namespace

void copy_differences(const CopyJob& job, const std::stop_token& stop) {
  Copier(job, stop).run();
}

}  // namespace specreds::commit
