#include "recovery/read_ahead.h"

#include <algorithm>
#include <cstring>
#include <utility>

namespace specreds::recovery {
namespace {

constexpr std::size_t kMaxChunks = 48;
constexpr std::size_t kMaxFetches = 16;
constexpr std::uint64_t kMaxChunksAhead = 8;
/// A stream gets its first chunk after this many reads, and one more after each as many again.
constexpr unsigned kReadsForAChunk = 4;
/// Of a chunk: the longest read that is followed, and the longest gap between two.
constexpr std::uint64_t kShareOfAStep = 4;

}  // namespace

std::uint64_t ReadAhead::follow(std::uint64_t offset, std::uint64_t end) {
  const std::uint64_t step = chunk_bytes_ / kShareOfAStep;
  if (end - offset > step) return 0;
  // Requests that were made together may come in any order.
  auto* stream = std::find_if(streams_.begin(), streams_.end(), [&](const Stream& one) {
    return one.reads > 0 && offset + step >= one.end && offset <= one.end + step;
  });
  if (stream == streams_.end()) {
    stream = std::min_element(streams_.begin(), streams_.end(), [](auto& one, auto& other) {
      return one.last_used < other.last_used;
    });
    *stream = {};
  }
  *stream = {std::max(end, stream->end), stream->reads + (end > stream->end ? 1 : 0), ++reads_};
  return std::min<std::uint64_t>(stream->reads / kReadsForAChunk, kMaxChunksAhead);
}

std::vector<std::shared_ptr<ReadAhead::Chunk>> ReadAhead::add_chunks(std::uint64_t first,
                                                                     std::uint64_t count) {
  std::vector<std::shared_ptr<Chunk>> added;
  const std::uint64_t size = size_bytes();
  for (std::uint64_t number = first;
       number < first + count && number * chunk_bytes_ < size && fetches_ < kMaxFetches; ++number) {
    if (chunks_.contains(number)) continue;
    const std::uint64_t offset = number * chunk_bytes_;
    const std::uint64_t length = std::min(chunk_bytes_, size - offset);
    added.push_back(std::make_shared<Chunk>(Chunk{
        offset, length, std::make_shared_for_overwrite<char[]>(length)}));  // NOLINT(*-c-arrays)
    chunks_[number] = added.back();
    ++fetches_;
    std::erase(oldest_first_, number);
    oldest_first_.push_back(number);
    if (oldest_first_.size() <= kMaxChunks) continue;
    chunks_.erase(oldest_first_.front());
    oldest_first_.pop_front();
  }
  return added;
}

void ReadAhead::fetch(const std::shared_ptr<Chunk>& chunk) {
  below().read(chunk->offset, {chunk->bytes.get(), chunk->length}, [this, chunk](int result) {
    MutexLock lock(mutex_);
    --fetches_;
    chunk->result = result;
    const auto waiting = std::exchange(chunk->waiting, {});
    lock.unlock();
    for (const auto& serve : waiting) serve();
  });
}

void ReadAhead::read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) {
  if (has_ended_) return below().read(offset, target, std::move(completion));
  const std::uint64_t end = offset + target.size();
  MutexLock lock(mutex_);
  const auto added = add_chunks(offset / chunk_bytes_, has_ended_ ? 0 : follow(offset, end));
  const auto found = chunks_.find(offset / chunk_bytes_);
  const auto chunk = found != chunks_.end() && end <= found->second->offset + found->second->length
                         ? found->second
                         : nullptr;
  std::function<void()> serve = [=, this, completion = std::move(completion)] {
    // What fails may be a part of the chunk that nobody has asked for.
    if (!chunk || chunk->result != 0) return below().read(offset, target, completion);
    std::memcpy(target.data(), chunk->bytes.get() + (offset - chunk->offset), target.size());
    completion(0);
  };
  if (chunk && !chunk->result) chunk->waiting.push_back(std::exchange(serve, nullptr));
  lock.unlock();
  if (serve) serve();
  for (const auto& one : added) fetch(one);
}

/// At the end of a write, so that it also catches a chunk that was fetched meanwhile. A read that
/// already waits for one began before that end, and may get the old bytes.
Disk::Completion ReadAhead::forgetting(std::uint64_t offset, std::uint64_t length,
                                       Disk::Completion completion) {
  if (has_ended_) return completion;
  return [=, this, completion = std::move(completion)](int result) {
    {
      const MutexLock lock(mutex_);
      chunks_.erase(chunks_.lower_bound(offset / chunk_bytes_),
                    chunks_.lower_bound((offset + length + chunk_bytes_ - 1) / chunk_bytes_));
    }
    completion(result);
  };
}

void ReadAhead::write(std::uint64_t offset, std::span<const char> data,
                      Disk::Completion completion) {
  below().write(offset, data, forgetting(offset, data.size(), std::move(completion)));
}

void ReadAhead::write_zeroes(std::uint64_t offset, std::uint64_t length,
                             Disk::Completion completion) {
  below().write_zeroes(offset, length, forgetting(offset, length, std::move(completion)));
}

void ReadAhead::end_recovery() {
  {
    const MutexLock lock(mutex_);
    chunks_.clear();
    has_ended_ = true;
  }
  below().end_recovery();
}

}  // namespace specreds::recovery
