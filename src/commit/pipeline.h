// A disk behind a write log: a stream, with the threads that move it along.
//
// A child changes nothing in Ceph. It reads what the image lacks from the log, keeps its own writes
// in memory, and appends them once it is promoted. So the log goes on without a break across a
// failover, and so does the replica.
#pragma once

#include "base/thread.h"
#include "commit/backing.h"
#include "commit/image_writer.h"
#include "commit/shipper.h"

namespace specreds::commit {

class Pipeline final : public Backing {
 public:
  /// EROFS: the image is not at the active site.
  Pipeline(const Cluster& cluster, const ImageSpec& spec, DiskOptions options,
           CommitOptions commit);
  ~Pipeline() override;

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override;
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override;
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override;
  void when_safe(std::function<void()> release) override;
  void when_active(std::function<void()> release) override;
  std::uint64_t size_bytes() override { return disk().size_bytes(); }
  Health health() override;
  void close() override;

 private:
  Disk& disk() { return image_->disk(); }
  bool fits(std::uint64_t offset, std::uint64_t length);
  void start(const Cluster& cluster, std::shared_ptr<librados::Rados> rados, bool is_child);
  void keep_applying(const std::stop_token& stop);
  void keep_watching(Members members, const std::stop_token& stop);
  bool catch_up(Clock::duration limit);
  void stop();

  const CommitOptions commit_;
  const std::function<void()> on_change_;
  std::atomic<bool> started_{false};
  bool closed_ = false;
  std::optional<Stream> stream_;
  std::optional<ImageWriter> image_;
  std::optional<WriteLog> log_;  // On a connection that only reads.
  std::optional<Logger> logger_;
  std::optional<Shipper> shipper_;
  Thread applier_;
  Thread watcher_;
};

}  // namespace specreds::commit
