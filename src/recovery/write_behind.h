// Completes a held backup's writes in memory, and stores them meanwhile.
//
// It keeps the order of the file system's flushes: the writes between two of them are a batch, and
// a batch is sent only once the one before it is durable. So the disk is always as a power cut
// could have left it, and it does not matter when it is promoted or opened again. Nobody may hear
// from the application before end_recovery(). test/model/write_behind.pml has the model.
#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>

#include "base/mutex.h"
#include "recovery/layer.h"
#include "replica/write_set.h"

namespace specreds::recovery {

/// The disk below must have no log.
class WriteBehind final : public Layer {
 public:
  /// The release waits for what is in memory, so more would gain nothing.
  static constexpr std::uint64_t kUsualLimitBytes = 32U << 20;

  /// The first write waits for the disk, so that no backup wins in a pool that is full. A Guess
  /// has a trial of its own.
  enum class Trial { kDue, kUnderWay, kOver };

  explicit WriteBehind(std::unique_ptr<Backing> disk, Trial trial = Trial::kDue,
                       std::uint64_t limit_bytes = kUsualLimitBytes)
      : Layer(std::move(disk)), limit_bytes_(limit_bytes), trial_(trial) {}

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override;
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override;
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override;
  bool add_barrier() override;
  void end_recovery() override;
  /// A promoted disk stays a child here until its writes are stored. It is lost if one has failed.
  Health health() override;
  void close() override;

 private:
  struct Request {
    replica::Write write;
    Disk::Completion completion;
  };
  struct Batch {
    replica::Mark number = 0;
    replica::WriteSet writes;
    std::uint64_t bytes = 0;
  };
  /// What was decided under the lock, to be done without it.
  using Steps = std::vector<std::function<void()>>;

  void submit(Request request);
  void advance(MutexLock& lock) RELEASES(mutex_);
  void take_waiting(Steps& steps) REQUIRES(mutex_);
  void try_disk(const Request& request);
  void send_batch(Steps& steps) REQUIRES(mutex_);
  void send(replica::Write write, Disk::Completion completion);
  void on_stored(int result);
  void drain();

  const std::uint64_t limit_bytes_;
  std::atomic<bool> passes_through_ = false;
  Mutex mutex_;
  std::condition_variable drained_;
  Trial trial_ GUARDED_BY(mutex_);
  bool ending_ GUARDED_BY(mutex_) = false;
  int error_ GUARDED_BY(mutex_) = 0;
  std::deque<Request> waiting_
      GUARDED_BY(mutex_);  // Not completed. The device bounds how many there are.
  replica::WriteSet unstored_ GUARDED_BY(mutex_);  // Completed; for reads.
  std::uint64_t unstored_bytes_ GUARDED_BY(mutex_) = 0;
  std::deque<Batch> batches_ GUARDED_BY(mutex_);  // The first is being sent.
  bool last_is_open_ GUARDED_BY(mutex_) = false;
  replica::Mark last_number_ GUARDED_BY(mutex_) = 0;
  std::vector<replica::Write> sending_ GUARDED_BY(mutex_);  // The first batch.
  std::size_t sent_ GUARDED_BY(mutex_) = 0;
  std::size_t in_flight_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::recovery
