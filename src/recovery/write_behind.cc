#include "recovery/write_behind.h"

#include <cstring>
#include <utility>

#include "base/error.h"

namespace specreds::recovery {
namespace {

/// Enough for the disk to join those of one object, and few enough for a read to get its turn.
constexpr std::size_t kMaxWritesInFlight = 192;
/// Each is a round trip that the release may have to wait for.
constexpr std::size_t kMaxBatches = 64;
/// For the records of a write, so that many small ones are bounded too.
constexpr std::uint64_t kBytesToTrackAWrite = 512;

void paint(const std::vector<replica::Write>& writes, std::uint64_t offset,
           std::span<char> target) {
  for (const replica::Write& write : writes) {
    char* part = target.data() + (write.offset - offset);
    if (write.data.length() == 0) std::memset(part, 0, write.length);
    if (write.data.length() != 0) write.data.begin().copy(write.data.length(), part);
  }
}

}  // namespace

void WriteBehind::read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) {
  if (passes_through_) return below().read(offset, target, std::move(completion));
  MutexLock lock(mutex_);
  // Whatever else has completed is stored already, and so the read below finds it.
  auto newer = unstored_.within(offset, offset + target.size());
  const int error = error_;
  lock.unlock();
  if (error != 0) return completion(error);
  std::uint64_t covered = 0;
  for (const replica::Write& write : newer) covered += write.length;
  auto finish = [=, newer = std::move(newer), completion = std::move(completion)](int result) {
    if (result == 0) paint(newer, offset, target);
    completion(result);
  };
  if (covered == target.size()) return finish(0);
  below().read(offset, target, std::move(finish));
}

void WriteBehind::write(std::uint64_t offset, std::span<const char> data,
                        Disk::Completion completion) {
  if (passes_through_) return below().write(offset, data, std::move(completion));
  replica::Write write{offset, data.size()};
  write.data.push_back(ceph::buffer::copy(data.data(), static_cast<unsigned>(data.size())));
  submit({std::move(write), std::move(completion)});
}

void WriteBehind::write_zeroes(std::uint64_t offset, std::uint64_t length,
                               Disk::Completion completion) {
  if (passes_through_) return below().write_zeroes(offset, length, std::move(completion));
  submit({{offset, length}, std::move(completion)});
}

void WriteBehind::submit(Request request) {
  if (request.write.length == 0) return request.completion(0);
  if (request.write.end() > size_bytes()) return request.completion(-EINVAL);
  MutexLock lock(mutex_);
  waiting_.push_back(std::move(request));
  advance(lock);
}

bool WriteBehind::add_barrier() {
  const MutexLock lock(mutex_);
  last_is_open_ = false;
  return !passes_through_;
}

void WriteBehind::advance(MutexLock& lock) {
  Steps steps;
  // A driver of 033c608 never asks for the end, and waits for the phase instead.
  ending_ = ending_ || below().health().phase != DiskPhase::kChild;
  if (ending_ && batches_.empty() && error_ == 0) passes_through_ = true;
  take_waiting(steps);
  send_batch(steps);
  below().set_backlog(!batches_.empty() && error_ == 0);
  if (passes_through_ || error_ != 0) drained_.notify_all();
  lock.unlock(mutex_);
  for (const auto& step : steps) step();
}

void WriteBehind::take_waiting(Steps& steps) {
  for (; !waiting_.empty(); waiting_.pop_front()) {
    Request& request = waiting_.front();
    if (passes_through_) {
      steps.emplace_back(
          [this, whole = std::move(request)] { send(whole.write, whole.completion); });
      continue;
    }
    if (trial_ == Trial::kDue) {
      trial_ = Trial::kUnderWay;
      steps.emplace_back([this, first = std::move(request)] { try_disk(first); });
      continue;
    }
    if (error_ == 0) {
      if (ending_ || trial_ != Trial::kOver || unstored_bytes_ >= limit_bytes_ ||
          batches_.size() >= kMaxBatches)
        return;
      if (!std::exchange(last_is_open_, true)) batches_.push_back({++last_number_});
      const std::uint64_t bytes = request.write.data.length() + kBytesToTrackAWrite;
      request.write.mark = last_number_;
      batches_.back().writes.add(request.write);
      batches_.back().bytes += bytes;
      unstored_.add(request.write);
      unstored_bytes_ += bytes;
    }
    steps.emplace_back([done = std::move(request.completion), result = error_] { done(result); });
  }
}

void WriteBehind::try_disk(const Request& request) {
  send(request.write, [this, completion = request.completion](int result) {
    MutexLock lock(mutex_);
    trial_ = result == 0 ? Trial::kOver : Trial::kDue;
    advance(lock);
    completion(result);
  });
}

void WriteBehind::send_batch(Steps& steps) {
  if (batches_.empty() || error_ != 0) return;
  if (sending_.empty()) {
    sending_ = batches_.front().writes.joined();
    if (batches_.size() == 1) last_is_open_ = false;
  }
  // In bursts, since writes that come one by one would each be a request to Ceph.
  if (in_flight_ > kMaxWritesInFlight / 2) return;
  for (; sent_ < sending_.size() && in_flight_ < kMaxWritesInFlight; ++sent_, ++in_flight_) {
    steps.emplace_back([this, write = sending_[sent_]] {
      send(write, [this](int result) { on_stored(result); });
    });
  }
}

void WriteBehind::send(replica::Write write, Disk::Completion completion) {
  if (write.data.length() == 0)
    return below().write_zeroes(write.offset, write.length, std::move(completion));
  below().write(write.offset, {write.data.c_str(), write.length}, std::move(completion));
}

void WriteBehind::on_stored(int result) {
  MutexLock lock(mutex_);
  if (error_ == 0) error_ = result;
  if (--in_flight_ == 0 && sent_ == sending_.size() && error_ == 0) {
    for (const replica::Write& write : std::exchange(sending_, {}))
      unstored_.forget(write.offset, write.end(), batches_.front().number);
    sent_ = 0;
    unstored_bytes_ -= batches_.front().bytes;
    batches_.pop_front();
  }
  advance(lock);
}

void WriteBehind::drain() {
  MutexLock lock(mutex_);
  ending_ = true;
  advance(lock);
  lock.lock(mutex_);
  // As long as Ceph takes, like any write. The health says for how long that has been.
  drained_.wait(
      lock, [&]() REQUIRES(mutex_) { return passes_through_ || (error_ != 0 && in_flight_ == 0); });
}

void WriteBehind::end_recovery() {
  drain();
  if (!passes_through_) fail(EIO, "a write of its recovery has failed");
  below().end_recovery();
}

Backing::Health WriteBehind::health() {
  const MutexLock lock(mutex_);
  Health health = below().health();
  health.writes_behind = true;
  if (health.phase == DiskPhase::kParent && !batches_.empty()) health.phase = DiskPhase::kChild;
  if (error_ != 0) health.phase = DiskPhase::kLost;
  return health;
}

void WriteBehind::close() {
  drain();
  below().close();
}

}  // namespace specreds::recovery
