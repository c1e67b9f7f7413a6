#include "bench/load.h"

#include "base/error.h"
#include "base/random.h"

namespace specreds::bench {

Load::Load(Target& target, std::uint64_t bytes, unsigned depth)
    : target_(target), blocks_(bytes / kBlockBytes), random_(random_id()), in_flight_(depth) {
  for (unsigned i = 0; i < depth; ++i) send();
}

void Load::send() {
  MutexLock sending(mutex_);
  const std::uint64_t offset = random_() % blocks_ * kBlockBytes;
  sending.unlock();
  target_.write(offset, noise(kBlockBytes), [this](int result) {
    MutexLock lock(mutex_);
    completed_.push_back(Clock::now());
    if (result < 0) error_ = result;
    const bool last = stopping_ || error_ != 0;
    if (last) --in_flight_;
    changed_.notify_all();
    lock.unlock();
    if (!last) send();
  });
}

void Load::wait_for(std::size_t writes) {
  MutexLock lock(mutex_);
  const std::size_t goal = completed_.size() + writes;
  if (!changed_.wait_for(lock, 2min, [&]() REQUIRES(mutex_) {
        return completed_.size() >= goal || error_ != 0;
      })) {
    fail(ETIMEDOUT, "the disk has stalled");
  }
}

void Load::wait_for_end() {
  MutexLock lock(mutex_);
  stopping_ = true;
  changed_.wait(lock, [&]() REQUIRES(mutex_) { return in_flight_ == 0; });
}

std::vector<Clock::time_point> Load::stop() {
  wait_for_end();
  const MutexLock lock(mutex_);
  check(error_, "a write failed");
  return completed_;
}

}  // namespace specreds::bench
