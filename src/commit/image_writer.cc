#include "commit/image_writer.h"

#include "replica/write_set.h"

namespace specreds::commit {
namespace {

/// The log's appends share the OSDs, and replies wait for those.
constexpr std::size_t kMaxImageWrites = 8;
/// At a standby, or once the log is filling up, nothing matters more than making room in it.
constexpr std::size_t kMaxUrgentImageWrites = 32;
constexpr std::uint64_t kUrgentBytes = kLogBytes / 8;
constexpr auto kRoundLimit = 20s;
/// In case whoever began a snapshot has died.
constexpr auto kSnapshotLimit = 60s;

}  // namespace

ImageWriter::ImageWriter(const Cluster& cluster, const ImageSpec& spec, DiskOptions options,
                         std::function<bool()> catch_up)
    : catch_up_(std::move(catch_up)), disk_(cluster, spec, with_hooks(std::move(options))) {}

DiskOptions ImageWriter::with_hooks(DiskOptions options) {
  options.knows_log = true;
  options.snapshots.before = [this] {
    if (catch_up_ && !catch_up_()) return false;
    MutexLock lock(mutex_);
    in_snapshot_ = true;
    if (changed_.wait_for(lock, kRoundLimit, [&]() REQUIRES(mutex_) { return !applying_; }))
      return true;
    in_snapshot_ = false;
    changed_.notify_all();
    return false;
  };
  options.snapshots.after = [this] {
    const MutexLock lock(mutex_);
    in_snapshot_ = false;
    changed_.notify_all();
  };
  return options;
}

void ImageWriter::apply(const BatchList& batches, Copies copies) {
  MutexLock lock(mutex_);
  changed_.wait_for(lock, kSnapshotLimit, [&]() REQUIRES(mutex_) { return !in_snapshot_; });
  in_snapshot_ = false;
  applying_ = true;  // It stays so after a failure, until a later call has succeeded.
  lock.unlock();
  write(batches, copies);
  lock.lock();
  applying_ = false;
  changed_.notify_all();
}

void ImageWriter::write(const BatchList& batches, Copies copies) {
  WriteSet result;
  for (const auto& batch : batches) {
    for (const Write& write : batch->writes) {
      if (!write.is_copy || copies == Copies::kApply) result.add(write);
    }
  }
  const bool is_urgent =
      copies == Copies::kApply || batches.back()->end() - batches.front()->start >= kUrgentBytes;
  const std::size_t most = is_urgent ? kMaxUrgentImageWrites : kMaxImageWrites;
  InFlight writes;
  for (const Write& whole : result.joined()) {
    const std::uint64_t size = disk_.size_bytes();
    if (whole.offset >= size || writes.wait_for_fewer_than(most) < 0) break;
    Write write = whole.part(whole.offset, std::min(whole.end(), size));
    if (write.data.length() == 0) {
      disk_.write_zeroes(write.offset, write.length, writes.add());
    } else {
      disk_.write(write.offset, {write.data.c_str(), write.length}, writes.add());
    }
  }
  check(writes.wait_for_fewer_than(1), "cannot apply the write log");
}

}  // namespace specreds::commit
