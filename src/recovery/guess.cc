#include "recovery/guess.h"

#include <xxhash.h>

#include <future>
#include <utility>

#include "base/error.h"

namespace specreds::recovery {
namespace {

/// The least that a read counts for, so that many small ones are bounded too.
constexpr std::uint64_t kBytesToTrackARead = 4096;
constexpr std::uint64_t kSectorBytes = 512;
constexpr std::size_t kMaxChecksAtOnce = 256;
constexpr std::size_t kMaxCheckedBytesAtOnce = 8U << 20;

/// The result of the request that gets `completion`.
struct Awaited {
  std::shared_ptr<std::promise<int>> promise = std::make_shared<std::promise<int>>();
  std::future<int> result = promise->get_future();

  [[nodiscard]] Disk::Completion completion() const {
    return [kept = promise](int code) { kept->set_value(code); };
  }
};

}  // namespace

Guess::Fingerprint Guess::fingerprint_of(std::span<const char> bytes) const {
  const XXH128_hash_t hash = XXH3_128bits_withSeed(bytes.data(), bytes.size(), seed_);
  return {hash.low64, hash.high64};
}

void Guess::read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) {
  MutexLock lock(mutex_);
  if (state_ == State::kGuessing && guessed_bytes_ < limit_bytes_) {
    guessed_bytes_ += std::max(target.size(), kBytesToTrackARead);
    ++open_guesses_;
    lock.unlock();
    return below().read(offset, target, [=, this, completion = std::move(completion)](int result) {
      const Read guess{offset, target.size(), result == 0 ? fingerprint_of(target) : Fingerprint()};
      {
        const MutexLock ending(mutex_);
        guesses_.insert(guess);
        a_guess_failed_ |= result != 0;
        if (--open_guesses_ == 0) read_ended_.notify_all();
      }
      completion(result);
    });
  }
  const bool is_a_childs = state_ == State::kChecking || state_ == State::kRight;
  lock.unlock();
  if (is_a_childs) return below().read(offset, target, std::move(completion));
  send_when_right({[=, this](auto done) { below().read(offset, target, std::move(done)); },
                   std::move(completion)});
}

void Guess::write(std::uint64_t offset, std::span<const char> data, Disk::Completion completion) {
  if (state_ == State::kRight) return below().write(offset, data, std::move(completion));
  send_when_right({[this, offset, copy = std::string(data.begin(), data.end())](auto done) {
                     below().write(offset, copy, std::move(done));
                   },
                   std::move(completion)});
}

void Guess::write_zeroes(std::uint64_t offset, std::uint64_t length, Disk::Completion completion) {
  send_when_right({[=, this](auto done) { below().write_zeroes(offset, length, std::move(done)); },
                   std::move(completion)});
}

void Guess::send_when_right(Held request) {
  MutexLock lock(mutex_);
  const State state = state_;
  if (state < State::kRight) return held_.push_back(std::move(request));
  lock.unlock();
  if (state == State::kWrong) return request.completion(-ESHUTDOWN);
  request.send(std::move(request.completion));
}

void Guess::confirm(std::uint64_t generation) try {
  const MutexLock lock(confirming_);
  if (state_ != State::kGuessing) fail(ECANCELED, "the guess was given up");
  below().claim(generation);
  const std::vector<Read> guesses = stop_guessing();
  if (size_bytes() != guessed_size_) fail(ESTALE, "the image was resized after the guess began");
  for (std::span<const Read> rest = guesses; !rest.empty();) {
    std::size_t count = 0;
    for (std::size_t bytes = 0;
         count < std::min(rest.size(), kMaxChecksAtOnce) && bytes < kMaxCheckedBytesAtOnce;) {
      bytes += rest[count++].length;
    }
    check(rest.first(count));
    rest = rest.subspan(count);
  }
  try_a_write();
  send_held();
} catch (...) {
  give_up();
  throw;
}

std::vector<Guess::Read> Guess::stop_guessing() {
  MutexLock lock(mutex_);
  if (state_ == State::kGuessing) state_ = State::kChecking;
  read_ended_.wait(
      lock, [&]() REQUIRES(mutex_) { return open_guesses_ == 0; });  // As long as Ceph takes.
  if (a_guess_failed_) fail(EIO, "a read failed before the fence");
  const std::set<Read> guesses = std::exchange(guesses_, {});
  return {guesses.begin(), guesses.end()};
}

void Guess::check(std::span<const Read> reads) {
  std::vector<std::string> found;
  for (const Read& read : reads) found.emplace_back(read.length, 0);
  std::vector<Awaited> requests(reads.size());
  for (std::size_t i = 0; i < reads.size(); ++i)
    below().read(reads[i].offset, found[i], requests[i].completion());
  for (const Awaited& request : requests) request.result.wait();
  for (std::size_t i = 0; i < reads.size(); ++i) {
    specreds::check(requests[i].result.get(), "cannot check the guess");
    if (fingerprint_of(found[i]) != reads[i].fingerprint)
      fail(ESTALE, "the primary changed what the backup had read, at byte {}", reads[i].offset);
  }
}

/// Writes back what the disk holds. The application's writes are still held, so none is undone.
void Guess::try_a_write() {
  std::string first(std::min(guessed_size_, kSectorBytes), 0);
  Awaited reading;
  below().read(0, first, reading.completion());
  specreds::check(reading.result.get(), "cannot check the guess");
  Awaited writing;
  below().write(0, first, writing.completion());
  specreds::check(writing.result.get(), "the backup's first write failed");
}

/// A later request may not overtake them, so the state changes only once none is left.
void Guess::send_held() {
  for (;;) {
    MutexLock lock(mutex_);
    if (state_ == State::kWrong) fail(ECANCELED, "the guess was given up");
    std::vector<Held> held = std::exchange(held_, {});
    if (held.empty()) {
      state_ = State::kRight;
      return;
    }
    lock.unlock();
    for (Held& request : held) request.send(std::move(request.completion));
  }
}

void Guess::give_up() {
  MutexLock lock(mutex_);
  if (state_ == State::kRight) return;
  state_ = State::kWrong;
  const std::vector<Held> held = std::exchange(held_, {});
  lock.unlock();
  for (const Held& request : held) request.completion(-ESHUTDOWN);
}

void Guess::end_recovery() {
  if (state_ != State::kRight) fail(ESTALE, "it began on a guess, which has not proved right");
  below().end_recovery();
}

Backing::Health Guess::health() {
  Health health = below().health();
  if (state_ == State::kWrong) health.phase = DiskPhase::kLost;
  if (state_ != State::kRight && health.phase == DiskPhase::kParent)
    health.phase = DiskPhase::kChild;
  return health;
}

void Guess::close() {
  give_up();
  const MutexLock lock(confirming_);
  below().close();
}

}  // namespace specreds::recovery
