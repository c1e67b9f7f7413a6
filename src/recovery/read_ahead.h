// Reads ahead of a held backup. The kernel does that only for files that are read through its
// cache, and not for a file system's journal, or for a database that uses direct I/O.
#pragma once

#include <array>
#include <atomic>
#include <deque>
#include <map>

#include "base/mutex.h"
#include "recovery/layer.h"

namespace specreds::recovery {

/// It follows small reads that move up through the disk, even with gaps.
class ReadAhead final : public Layer {
 public:
  static constexpr std::uint64_t kUsualChunkBytes = 512U << 10;

  explicit ReadAhead(std::unique_ptr<Backing> disk, std::uint64_t chunk_bytes = kUsualChunkBytes)
      : Layer(std::move(disk)), chunk_bytes_(chunk_bytes) {}

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override;
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override;
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override;
  void end_recovery() override;

 private:
  struct Chunk {
    std::uint64_t offset = 0;
    std::uint64_t length = 0;
    std::shared_ptr<char[]> bytes;  // NOLINT(*-c-arrays)
    std::optional<int> result;
    std::vector<std::function<void()>> waiting;
  };
  struct Stream {
    std::uint64_t end = 0;
    unsigned reads = 0;
    std::uint64_t last_used = 0;
  };

  /// Returns how many chunks are worth having, from the one with this read on.
  std::uint64_t follow(std::uint64_t offset, std::uint64_t end) REQUIRES(mutex_);
  std::vector<std::shared_ptr<Chunk>> add_chunks(std::uint64_t first, std::uint64_t count)
      REQUIRES(mutex_);
  void fetch(const std::shared_ptr<Chunk>& chunk);
  Disk::Completion forgetting(std::uint64_t offset, std::uint64_t length,
                              Disk::Completion completion);

  const std::uint64_t chunk_bytes_;
  std::atomic<bool> has_ended_ = false;
  Mutex mutex_;
  std::map<std::uint64_t, std::shared_ptr<Chunk>> chunks_ GUARDED_BY(mutex_);  // By number.
  std::deque<std::uint64_t> oldest_first_ GUARDED_BY(mutex_);
  std::size_t fetches_ GUARDED_BY(mutex_) = 0;
  std::array<Stream, 8> streams_ GUARDED_BY(mutex_){};
  std::uint64_t reads_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::recovery
