// The layers over a disk that finishes its requests in any order, and may be cut off at any step.
#include <future>
#include <random>

#include <gtest/gtest.h>

#include "base/error.h"
#include "base/wait.h"
#include "recovery/guess.h"
#include "recovery/read_ahead.h"
#include "recovery/write_behind.h"

namespace specreds::recovery {
namespace {

constexpr std::size_t kDiskBytes = 250;

/// A request takes effect at one step, and completes at a later one.
struct SlowDisk final : Backing {
  struct Open {
    std::function<void()> effect;
    Disk::Completion completion;
  };

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override {
    ++reads;
    add({[=, this] { bytes.copy(target.data(), target.size(), offset); }, std::move(completion)});
  }
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override {
    if (is_full) return completion(-ENOSPC);
    add({[=, this, copy = std::string(data.begin(), data.end())] {
           bytes.replace(offset, copy.size(), copy);
         },
         std::move(completion)});
  }
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override {
    write(offset, std::string(length, 0), std::move(completion));
  }
  void when_safe(std::function<void()> release) override { release(); }
  void when_active(std::function<void()> release) override { release(); }
  void set_backlog(bool has_one) override { has_backlog = has_one; }
  std::uint64_t size_bytes() override { return bytes.size(); }
  Health health() override { return {phase}; }
  void close() override {}

  void add(Open request) {
    const std::lock_guard lock(mutex);
    open.push_back(std::move(request));
  }
  bool step(std::size_t choice = 0, int result = 0) {
    std::unique_lock lock(mutex);
    if (open.empty()) return false;
    const auto chosen = open.begin() + static_cast<std::ptrdiff_t>(choice % open.size());
    if (chosen->effect && result == 0) return std::exchange(chosen->effect, nullptr)(), true;
    const Disk::Completion completion = std::move(chosen->completion);
    open.erase(chosen);
    lock.unlock();
    completion(result);
    return true;
  }
  void finish() {
    while (step()) {
    }
  }

  std::string bytes = std::string(kDiskBytes, 0);
  std::atomic<DiskPhase> phase = DiskPhase::kChild;
  std::atomic<bool> has_backlog = false;
  std::size_t reads = 0;
  bool is_full = false;
  std::mutex mutex;
  std::vector<Open> open;
};

struct Stack {
  explicit Stack(std::uint64_t limit_bytes = 1U << 20)
      : top(std::make_unique<ReadAhead>(std::unique_ptr<Backing>(&disk), 32),
            WriteBehind::Trial::kDue, limit_bytes) {
    EXPECT_FALSE(write(0, std::string(1, 0))) << "the first write waits for the disk";
    disk.finish();
  }

  std::optional<int>& write(std::uint64_t offset, const std::string& data) {
    std::optional<int>& result = results.emplace_back();
    top.write(offset, data, [&](int code) { result = code; });
    return result;
  }

  SlowDisk& disk = *new SlowDisk;
  WriteBehind top;
  std::deque<std::optional<int>> results;
};

/// An application that makes one request at a time, and what a power cut may leave of its writes.
class Application {
 public:
  explicit Application(unsigned seed) : random_(seed), stack_(seed % 2 == 0 ? 2000 : 1U << 20) {}

  void run(bool tells_of_flushes) {
    for (int i = 0; i < 300 && is_sound; ++i) {
      const std::size_t length = 1 + random_() % 8;
      position_ = (random_() % 5 == 0 ? random_() : position_ + length) % (kDiskBytes - length + 1);
      const auto kind = random_() % 10;
      if (kind < 3) write(std::string(length, static_cast<char>(kind == 0 ? 0 : 1 + i % 250)));
      if (kind == 3) periods_.push_back({newest_});
      if (kind == 3 && tells_of_flushes) stack_.top.add_barrier();
      if (kind > 3) read(length);
      if (i == 250) stack_.disk.phase = DiskPhase::kParent;
      if (random_() % 2 == 0) step();
    }
    stack_.disk.finish();
    EXPECT_EQ(stack_.disk.bytes, newest_);
  }

  bool is_sound = true;

 private:
  void write(const std::string& data) {
    newest_.replace(position_, data.size(), data);
    periods_.back().push_back(newest_);
    std::optional<int> result;
    auto done = [&](int code) { result = code; };
    data[0] == 0 ? stack_.top.write_zeroes(position_, data.size(), done)
                 : stack_.top.write(position_, data, done);
    while (!result) step();
    if (stack_.top.health().phase == DiskPhase::kParent) {
      EXPECT_EQ(stack_.disk.bytes, newest_);
    }
  }

  void read(std::size_t length) {
    std::string found(length, '?');
    bool done = false;
    stack_.top.read(position_, found, [&](int code) { done = code == 0; });
    while (!done) step();
    EXPECT_EQ(found, newest_.substr(position_, length));
  }

  /// Each byte must be one that it had between the same two flushes.
  void step() {
    stack_.disk.step(random_());
    is_sound &= std::any_of(periods_.begin(), periods_.end(), [&](const auto& states) {
      for (std::size_t i = 0; i < kDiskBytes; ++i) {
        auto has_it = [&](const std::string& state) { return state[i] == stack_.disk.bytes[i]; };
        if (std::none_of(states.begin(), states.end(), has_it)) return false;
      }
      return true;
    });
  }

  std::mt19937 random_;
  Stack stack_;
  std::size_t position_ = 0;
  std::string newest_ = std::string(kDiskBytes, 0);
  std::vector<std::vector<std::string>> periods_{{newest_}};
};

TEST(Recovery, ReadsAreCurrentAndTheDiskIsAlwaysAsAPowerCutCouldLeaveIt) {
  bool missed_flushes_show = false;
  for (unsigned seed = 0; seed < 60; ++seed) {
    Application careful(seed);
    careful.run(true);
    EXPECT_TRUE(careful.is_sound) << "seed " << seed;
    if (missed_flushes_show) continue;
    Application careless(seed);
    careless.run(false);
    missed_flushes_show = !careless.is_sound;
  }
  EXPECT_TRUE(missed_flushes_show);
}

TEST(Recovery, ItEndsOnlyOnceAllIsStoredAndLaterWritesWaitForTheDisk) {
  Stack stack;
  EXPECT_EQ(stack.write(0, "a"), 0);
  EXPECT_TRUE(stack.top.add_barrier());
  EXPECT_EQ(stack.write(1, "b"), 0);
  auto ending = std::async(std::launch::async, [&] {
    stack.top.end_recovery();
    const std::lock_guard lock(stack.disk.mutex);
    return stack.disk.bytes.substr(0, 2);
  });
  EXPECT_TRUE(wait_until(60s, [&] { return !stack.write(2, "c"); }, 1ms));
  EXPECT_TRUE(wait_until(
      60s, [&] { return !stack.disk.step() && ending.wait_for(0s) == std::future_status::ready; }));
  EXPECT_EQ(ending.get(), "ab");
  stack.disk.finish();
  EXPECT_FALSE(stack.top.add_barrier());
  EXPECT_FALSE(stack.write(3, "d"));
  stack.disk.finish();
  EXPECT_EQ(stack.disk.bytes.substr(0, 4), "abcd");
}

TEST(Recovery, TheDiskKnowsOfTheWritesInMemoryUntilTheyAreStoredOrHaveFailed) {
  Stack stack;
  EXPECT_FALSE(stack.disk.has_backlog);
  stack.write(0, "a");
  stack.top.add_barrier();
  stack.write(1, "b");
  while (stack.disk.bytes.substr(0, 2) != "ab") {
    EXPECT_TRUE(stack.disk.has_backlog);
    ASSERT_TRUE(stack.disk.step());
  }
  stack.disk.finish();
  EXPECT_FALSE(stack.disk.has_backlog);

  stack.write(2, "c");
  stack.disk.step(0, -EIO);
  EXPECT_FALSE(stack.disk.has_backlog);
}

TEST(Recovery, AfterAFailedWriteNothingLaterIsStoredAndNobodyIsReleased) {
  Stack stack(1000);
  stack.write(0, "a");
  stack.top.add_barrier();
  stack.write(1, "b");
  const auto& over_the_limit = stack.write(2, "c");
  EXPECT_FALSE(over_the_limit);
  stack.disk.step(0, -EIO);
  stack.disk.finish();
  EXPECT_EQ(over_the_limit, -EIO);
  EXPECT_EQ(stack.disk.bytes, std::string(kDiskBytes, 0));
  stack.disk.phase = DiskPhase::kParent;
  EXPECT_EQ(stack.top.health().phase, DiskPhase::kLost);
  EXPECT_THROW(stack.top.end_recovery(), Error);
}

TEST(Recovery, ManySmallCommitsDoNotGetFarAheadOfTheDisk) {
  Stack stack;
  int commits = 0;
  for (; commits < 1000 && stack.write(0, "a"); ++commits) stack.top.add_barrier();
  EXPECT_EQ(commits, 64);
  stack.disk.finish();
}

TEST(Recovery, AScanTakesFewRequestsAndScatteredReadsNoMoreThanTheirOwn) {
  auto requests_for = [](std::size_t stride) {
    Stack stack;
    for (std::size_t i = 0; i < 100; ++i) {
      char byte = 0;
      stack.top.read(i * stride % kDiskBytes, {&byte, 1}, [](int) {});
      stack.disk.finish();
    }
    return stack.disk.reads;
  };
  EXPECT_LE(requests_for(2), 12U);
  EXPECT_EQ(requests_for(kDiskBytes - 17), 100U);
}

class AGuess : public testing::Test {
 protected:
  /// The disk makes its steps meanwhile. Returns the errno.
  int confirm() {
    auto verdict = std::async(std::launch::async, [&] {
      try {
        guess.confirm(1);
        return 0;
      } catch (const Error& error) {
        return error.code();
      }
    });
    while (verdict.wait_for(1ms) != std::future_status::ready) disk.step();
    disk.finish();
    return verdict.get();
  }
  void read(std::uint64_t offset) {
    guess.read(offset, {&byte, 1}, [](int) {});
  }

  SlowDisk& disk = *new SlowDisk;
  Guess guess{std::unique_ptr<Backing>(&disk), 8192};
  char byte = '?';
  std::optional<int> written;
};

TEST_F(AGuess, IsRightIfOnlyWhatItHasNotReadChangesAndStoresNothingBefore) {
  read(0);
  guess.write(1, std::string("w"), [&](int result) { written = result; });
  disk.finish();
  disk.bytes[2] = 'p';
  disk.phase = DiskPhase::kParent;
  EXPECT_FALSE(written);
  EXPECT_EQ(guess.health().phase, DiskPhase::kChild);
  EXPECT_THROW(guess.end_recovery(), Error);
  EXPECT_EQ(confirm(), 0);
  EXPECT_EQ(written, 0);
  EXPECT_EQ(disk.bytes.substr(1, 2), "wp");
  EXPECT_NO_THROW(guess.end_recovery());
}

TEST_F(AGuess, IsWrongIfAReadThatWasStillInFlightFoundOtherBytes) {
  read(0);
  disk.step();
  disk.bytes[0] = 'p';
  guess.write(1, std::string("w"), [&](int result) { written = result; });
  EXPECT_EQ(confirm(), ESTALE);
  EXPECT_EQ(written, -ESHUTDOWN);
  EXPECT_EQ(disk.bytes[1], 0);
  EXPECT_EQ(guess.health().phase, DiskPhase::kLost);
}

TEST_F(AGuess, IsWrongIfAReadFailed) {
  read(0);
  disk.step(0, -EIO);
  EXPECT_EQ(confirm(), EIO);
}

TEST_F(AGuess, IsNotRightInAFullPoolEvenIfItHasWrittenNothing) {
  disk.is_full = true;
  EXPECT_EQ(confirm(), ENOSPC);
}

TEST_F(AGuess, IsWrongIfTheImageWasResized) {
  disk.bytes += 'x';
  EXPECT_EQ(confirm(), ESTALE);
}

TEST_F(AGuess, ReadsBeyondItsLimitOnlyAsAChild) {
  for (int i = 0; i < 3; ++i) read(i);
  disk.finish();
  EXPECT_EQ(disk.reads, 2U);
  disk.bytes[2] = 'p';
  EXPECT_EQ(confirm(), 0);
  EXPECT_EQ(byte, 'p');
}

}  // namespace
}  // namespace specreds::recovery
