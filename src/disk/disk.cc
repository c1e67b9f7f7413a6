#include "disk/disk.h"

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "disk/keeper.h"

namespace specreds {

Role parse_role(std::string_view text) {
  if (text == "parent") return Role::kParent;
  if (text == "child") return Role::kChild;
  fail(EINVAL, "the role '{}' is neither 'parent' nor 'child'", text);
}

struct Disk::Parts {
  Parts(const Cluster& cluster, const ImageSpec& spec, DiskOptions options)
      : keeper(cluster, spec, std::move(options), sequencer) {}

  /// Counts the request as open until its completion has returned.
  Done admit(Completion completion) {
    MutexLock lock(mutex);
    if (!Sequencer::inside_task()) {
      request_closed.wait(
          lock, [&]() REQUIRES(mutex) { return open_requests.size() < kMaxOpenRequests; });
    }
    const auto entry = open_requests.insert(open_requests.end(), Clock::now());
    return [this, entry, completion = std::move(completion)](int result) {
      completion(result);
      const MutexLock closing(mutex);
      open_requests.erase(entry);
      if (open_requests.empty() || open_requests.size() == kMaxOpenRequests - 1)
        request_closed.notify_all();
    };
  }

  void submit(Request request, bool acceptable = true) {
    request.done = admit(std::move(request.done));
    const std::uint64_t size = keeper.size_bytes();
    if (!acceptable || request.offset > size || request.length > size - request.offset) {
      return sequencer.submit(
          [this, done = std::move(request.done)] { sequencer.run([done] { done(-EINVAL); }); });
    }
    sequencer.submit([this, request = std::move(request)]() mutable {
      keeper.queue().push(std::move(request));
    });
  }

  Mutex mutex;
  std::condition_variable request_closed;
  std::list<Clock::time_point> open_requests GUARDED_BY(mutex);  // When each was submitted.
  Sequencer sequencer;
  Keeper keeper;
};

Disk::Disk(const Cluster& cluster, const ImageSpec& spec, DiskOptions options)
    : parts_(std::make_unique<Parts>(cluster, cluster.complete(spec), std::move(options))) {}

Disk::~Disk() {
  try {
    close();
  } catch (const std::exception& error) {
    log::warning("disk", "{}", error.what());
  }
}

void Disk::read(std::uint64_t offset, std::span<char> target, Completion completion) {
  parts_->submit(
      {Operation::kRead, offset, target.size(), target.data(), {}, std::move(completion)});
}

void Disk::write(std::uint64_t offset, std::span<const char> data, Completion completion) {
  Request request{Operation::kWrite, offset, data.size(), nullptr, {}, std::move(completion)};
  const bool acceptable = data.size() <= kMaxWriteBytes;
  if (acceptable && !data.empty()) {
    request.data.push_back(ceph::buffer::copy(data.data(), static_cast<unsigned>(data.size())));
  }
  parts_->submit(std::move(request), acceptable);
}

void Disk::write_same(std::uint64_t offset, std::uint64_t length, std::span<const char> pattern,
                      Completion completion) {
  // A piece refers to the data once for each repetition, so a short pattern is lengthened.
  constexpr std::uint64_t kShortestData = 1U << 20;
  Request request{Operation::kWrite, offset, length, nullptr, {}, std::move(completion)};
  const bool acceptable = !pattern.empty() && pattern.size() <= kMaxWriteBytes;
  if (acceptable) {
    std::string data(pattern.begin(), pattern.end());
    while (data.size() < std::min(length, kShortestData)) data += data;
    request.data.append(data);
  }
  parts_->submit(std::move(request), acceptable);
}

void Disk::write_zeroes(std::uint64_t offset, std::uint64_t length, Completion completion) {
  parts_->submit({Operation::kZero, offset, length, nullptr, {}, std::move(completion)});
}

void Disk::flush(Completion completion) {
  parts_->sequencer.submit([parts = parts_.get(), done = parts_->admit(std::move(completion))] {
    parts->keeper.queue().flush(done);
  });
}

void Disk::claim(std::uint64_t generation) {
  parts_->keeper.claim(generation);
}

void Disk::set_backlog(bool has_backlog) {
  parts_->keeper.set_backlog(has_backlog);
}

std::uint64_t Disk::size_bytes() const {
  return parts_->keeper.size_bytes();
}

DiskPhase Disk::phase() const {
  return parts_->keeper.phase();
}

std::uint64_t Disk::generation() const {
  return parts_->keeper.generation();
}

std::chrono::milliseconds Disk::stalled_for() const {
  const auto now = Clock::now();
  auto since = parts_->keeper.waiting_since().value_or(now);
  if (const MutexLock lock(parts_->mutex); !parts_->open_requests.empty()) {
    since = std::min(since, parts_->open_requests.front());
  }
  return std::chrono::duration_cast<std::chrono::milliseconds>(now - std::min(since, now));
}

bool Disk::is_writer() const {
  return parts_->keeper.is_writer();
}

bool Disk::has_overlays() const {
  return parts_->keeper.has_overlays();
}

void Disk::refresh(bool will_write) {
  parts_->keeper.refresh(will_write);
}

std::unique_ptr<Connection> Disk::writer_connection() {
  refresh(true);
  return parts_->keeper.writer_connection();
}

bool Disk::writes_on(const Connection& connection) const {
  return parts_->keeper.writes_on(connection);
}

void Disk::close() {
  {
    MutexLock lock(parts_->mutex);
    parts_->request_closed.wait(
        lock, [&]() REQUIRES(parts_->mutex) { return parts_->open_requests.empty(); });
  }
  parts_->keeper.close();
}

}  // namespace specreds
