// Lets a backup recover before the fence, on the guess that the primary writes no more.
//
//   guessing -- the child is claimed --> checking -- all reads are the same again --> right
//       |                                    |
//       '------------ give_up() ------> wrong <'
//
// It keeps a fingerprint of every read that was submitted before the claim, and reads the same
// bytes again after it. If none differs, the application has seen just what a child would have
// shown it. Until then no write goes down, so nothing that came of a torn read is ever stored.
// test/model/guess.pml has the model.
#pragma once

#include <condition_variable>
#include <set>

#include "base/mutex.h"
#include "base/random.h"
#include "recovery/layer.h"

namespace specreds::recovery {

/// The disk below must be unclaimed. A write waits for the verdict, so put WriteBehind on top.
class Guess final : public Layer {
 public:
  /// All of it has to be read twice. Further reads wait for the verdict.
  static constexpr std::uint64_t kUsualLimitBytes = 64U << 20;

  explicit Guess(std::unique_ptr<Backing> disk, std::uint64_t limit_bytes = kUsualLimitBytes)
      : Layer(std::move(disk)), limit_bytes_(limit_bytes), guessed_size_(size_bytes()) {}

  /// Becomes the child of `generation`, and returns once the guess has proved right and the pool
  /// has taken a write. Otherwise it throws, and the disk is lost. Call it at most once.
  void confirm(std::uint64_t generation);
  /// The disk is lost, unless the guess has proved right.
  void give_up();

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override;
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override;
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override;
  void end_recovery() override;
  /// It is a child until it has proved right, even if somebody has promoted its generation.
  Health health() override;
  void close() override;

 private:
  enum class State { kGuessing, kChecking, kRight, kWrong };
  using Fingerprint = std::pair<std::uint64_t, std::uint64_t>;
  struct Read {
    std::uint64_t offset = 0;
    std::size_t length = 0;
    Fingerprint fingerprint;

    auto operator<=>(const Read&) const = default;  // NOLINT(modernize-use-nullptr)
  };
  struct Held {
    std::function<void(Disk::Completion)> send;
    Disk::Completion completion;
  };

  [[nodiscard]] Fingerprint fingerprint_of(std::span<const char> bytes) const;
  void send_when_right(Held request);
  /// Returns once every read from before has ended.
  std::vector<Read> stop_guessing();
  void check(std::span<const Read> reads);
  void try_a_write();
  void send_held();

  const std::uint64_t limit_bytes_;
  const std::uint64_t guessed_size_;
  const std::uint64_t seed_ = random_id();
  Mutex confirming_;  // Held during confirm(), which close() must not overlap.
  Mutex mutex_;
  std::condition_variable read_ended_;
  std::atomic<State> state_ = State::kGuessing;  // It changes under mutex_.
  std::uint64_t guessed_bytes_ GUARDED_BY(mutex_) = 0;
  std::size_t open_guesses_ GUARDED_BY(mutex_) = 0;
  bool a_guess_failed_ GUARDED_BY(mutex_) = false;
  std::set<Read> guesses_ GUARDED_BY(mutex_);
  std::vector<Held> held_ GUARDED_BY(mutex_);  // The layers above bound how many there are.
};

}  // namespace specreds::recovery
