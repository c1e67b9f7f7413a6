#include "commit/stream.h"

#include "disk/connection.h"

namespace specreds::commit {
namespace {

/// About what keeping track of a write takes.
constexpr std::uint64_t kWriteOverheadBytes = 512;
/// A replica that has not moved for this long is silent.
constexpr auto kSilence = 5s;
constexpr std::uint64_t kApplyEagerlyBytes = 8U << 20;

}  // namespace

Stream::Stream(Setup setup)
    : mode_(setup.mode),
      speculative_(setup.speculative),
      protection_(setup.protection),
      following_(is_remote(mode_) && protection_ != Protection::kAlone),
      tail_{setup.tail},
      applied_(tail_),
      shipped_(tail_),
      head_(tail_),
      members_needed_(setup.other_members),
      members_shipped_(setup.other_members) {
  for (Batch& batch : setup.batches) {
    for (Write& write : batch.writes) take(write);
    head_ = {batch.end(), accepted_};
    kept_.push_back({std::make_shared<Batch>(std::move(batch)), accepted_, Clock::now()});
  }
  logged_ = head_;
}

void Stream::take(Write& write) {
  write.mark = accepted_ += write.data.length() + kWriteOverheadBytes;
  if (write.is_copy) return;
  unapplied_.add(write);
  if (copying_ && write.offset < copying_->end() && copying_->offset < write.end()) {
    not_to_copy_.add({write.offset, write.length});
  }
}

std::deque<Stream::Kept>::iterator Stream::first_from(Position position) {
  return std::partition_point(kept_.begin(), kept_.end(),
                              [&](const Kept& kept) { return kept.batch->start < position; });
}

Stream::Point Stream::point_at(Position position) {
  const auto next = first_from(position);
  return next == kept_.begin() ? tail_
                               : Point{std::prev(next)->batch->end(), std::prev(next)->mark};
}

bool Stream::waits_for_replica() const {
  return protection_ == Protection::kProtected && mode_ != CommitMode::kRemoteAsync;
}

Mark Stream::safe_mark() const {
  return waits_for_replica() ? shipped_.mark : logged_.mark;
}

bool Stream::may_complete(Mark mark) const {
  if (speculative_) return mark <= logged_.mark + kChildBytes;
  if (!is_pipelined(mode_)) return mark <= safe_mark();
  // What a member tells another is not held, so it must outlast the loss of this host.
  if (!members_needed_.empty() && mark > logged_.mark) return false;
  return mark <= safe_mark() + kWindowBytes;
}

bool Stream::is_active() const {
  return !lost_ && !speculative_ && (!waits_for_replica() || Clock::now() < lease_until_);
}

bool Stream::may_release(const Reply& reply) const {
  if (!is_active() || reply.mark > safe_mark()) return false;
  return !waits_for_replica() ||
         std::equal(reply.member_heads.begin(), reply.member_heads.end(), members_shipped_.begin(),
                    members_shipped_.end(), std::less_equal());
}

void Stream::advance(std::unique_lock<std::mutex>& lock) {
  const Point needed = following_ && shipped_.position < applied_.position ? shipped_ : applied_;
  if (needed.position > tail_.position) {
    kept_.erase(kept_.begin(), first_from(needed.position));
    tail_ = needed;
    for_logger.raise();
  }
  std::vector<Done> completions;
  for (; !completions_.empty() && (lost_ || may_complete(completions_.front().first));
       completions_.pop_front()) {
    completions.push_back(std::move(completions_.front().second));
  }
  std::vector<std::function<void()>> releases;
  if (is_active()) releases.swap(inside_packets_);
  for (; !replies_.empty() && may_release(replies_.front()); replies_.pop_front()) {
    releases.push_back(std::move(replies_.front().release));
    ++replies_released_;
  }
  const int result = lost_ ? -kFenced : 0;
  lock.unlock();
  for (const auto& release : releases) release();
  for (const Done& done : completions) done(result);
}

Stream::Progress Stream::progress() {
  const std::lock_guard lock(mutex_);
  const Mark settled = is_pipelined(mode_) ? logged_.mark : safe_mark();
  return {.lost = lost_,
          .speculative = speculative_,
          .overfull = speculative_ && !completions_.empty(),
          .settled = !speculative_ && settled >= written_as_child_,
          .protection = protection_,
          .accepted = accepted_,
          .batched = head_.mark,
          .applied_mark = applied_.mark,
          .head = head_.position,
          .logged = logged_.position,
          .applied = applied_.position,
          .shipped = shipped_.position,
          .tail = tail_.position,
          .following = following_};
}

Replication Stream::replication(Clock::time_point now) {
  const std::lock_guard lock(mutex_);
  if (!is_remote(mode_)) return {};
  Replication report{"unprotected"};
  if (protection_ == Protection::kProtected) {
    const bool moving = now < replica_moved_ + kSiteLease && now < lease_until_;
    report.state = !waits_for_replica() ? "trailing" : moving ? "protected" : "waiting";
  }
  if (!speculative_ && now > replica_heard_ + 1s) report.silent_ms = (now - replica_heard_) / 1ms;
  report.lag_bytes = logged_.position - shipped_.position;
  if (const auto oldest = first_from(shipped_.position); !following_) {
    report.lag_ms = (now - replica_moved_) / 1ms;
  } else if (report.lag_bytes > 0) {
    report.lag_ms = std::max((now - oldest->cut_at) / 1ms, 0L);
  }
  return report;
}

void Stream::lose() {
  std::unique_lock lock(mutex_);
  lost_ = true;
  replies_.clear();
  inside_packets_.clear();
  for (Wakeup* wakeup : {&for_logger, &for_applier, &for_shipper, &for_group}) wakeup->raise();
  advance(lock);
}

void Stream::accept(Write write, Done done) {
  std::unique_lock lock(mutex_);
  if (!lost_) {
    take(write);
    unbatched_.push_back(std::move(write));
  }
  completions_.emplace_back(accepted_, std::move(done));
  if (!speculative_ || !may_complete(accepted_)) for_logger.raise();
  advance(lock);
}

std::vector<Write> Stream::unapplied(std::uint64_t offset, std::uint64_t end) {
  const std::lock_guard lock(mutex_);
  return unapplied_.within(offset, end);
}

void Stream::when_safe(std::function<void()> release) {
  std::unique_lock lock(mutex_);
  if (lost_) return;
  replies_.push_back({accepted_, {}, std::move(release)});
  if (!members_needed_.empty()) for_group.raise();
  advance(lock);
}

void Stream::when_active(std::function<void()> release) {
  std::unique_lock lock(mutex_);
  if (lost_) return;
  inside_packets_.push_back(std::move(release));
  advance(lock);
}

void Stream::promote(Clock::time_point now) {
  std::unique_lock lock(mutex_);
  speculative_ = false;
  written_as_child_ = accepted_;
  replica_moved_ = replica_heard_ = now;
  advance(lock);
}

void Stream::cut(Mark through, std::uint64_t image_bytes, std::vector<Dependency> after) {
  std::unique_lock lock(mutex_);
  auto batch = std::make_shared<Batch>(Batch{head_.position, image_bytes, std::move(after)});
  Mark mark = head_.mark;
  // A batch is all or nothing, so it needs only the last write of each byte. A database rewrites
  // the end of its log at every commit.
  WriteSet writes;
  std::uint64_t taken_bytes = 0;
  for (; mark < through && mark - head_.mark < kMaxWriteBytes; unbatched_.pop_front()) {
    const Write& write = unbatched_.front();
    mark = write.mark;
    writes.add(write);
    taken_bytes += write.data.length();
    batch->image_bytes = std::max(batch->image_bytes, write.end());  // It may have shrunk since.
  }
  lock.unlock();
  batch->writes = writes.joined();
  // What is left of a write would keep all its memory, for as long as the replica lags.
  std::uint64_t kept_bytes = 0;
  for (const Write& write : batch->writes) kept_bytes += write.data.length();
  if (2 * kept_bytes < taken_bytes) {
    for (Write& write : batch->writes) write.data.rebuild();
  }
  batch->encode();
  lock.lock();
  head_ = {batch->end(), mark};
  kept_.push_back({std::move(batch), mark, Clock::now()});
}

BatchList Stream::batches(Position from, Position to, std::uint64_t most) {
  const std::lock_guard lock(mutex_);
  if (from < tail_.position) fail(ERANGE, "it fell further behind than the log is long");
  BatchList list;
  for (auto next = first_from(from);
       next != kept_.end() && next->batch->end() <= std::min(to, from + most); ++next) {
    list.push_back(next->batch);
  }
  return list;
}

void Stream::on_logged(Position position) {
  std::unique_lock lock(mutex_);
  if (position <= logged_.position) return;
  logged_ = point_at(position);
  if (following_) for_shipper.raise();
  if (position - applied_.position >= kApplyEagerlyBytes) for_applier.raise();
  advance(lock);
}

void Stream::on_applied(Position position) {
  std::unique_lock lock(mutex_);
  for (auto next = first_from(applied_.position), end = first_from(position); next != end; ++next) {
    for (const Write& write : next->batch->writes)
      unapplied_.forget(write.offset, write.end(), next->mark);
  }
  applied_ = point_at(position);
  advance(lock);
}

bool Stream::follow(Position replica_head) {
  std::unique_lock lock(mutex_);
  const Point point = point_at(replica_head);
  if (point.position != replica_head || replica_head > logged_.position) return false;
  shipped_ = point;
  following_ = true;
  return true;
}

Position Stream::restart_replica() {
  const std::lock_guard lock(mutex_);
  shipped_ = logged_;
  following_ = true;
  replica_moved_ = Clock::now();
  return logged_.position;
}

void Stream::on_shipped(Position position, Clock::time_point asked) {
  std::unique_lock lock(mutex_);
  replica_heard_ = Clock::now();
  lease_until_ = std::max(lease_until_, asked + kSiteLease);
  if (position > shipped_.position || position == logged_.position) replica_moved_ = Clock::now();
  if (following_ && position > shipped_.position) shipped_ = point_at(position);
  advance(lock);
}

bool Stream::is_answering(Clock::time_point now) {
  const std::lock_guard lock(mutex_);
  return now < lease_until_ && now < replica_moved_ + 500ms;
}

void Stream::set_protection(Protection protection) {
  std::unique_lock lock(mutex_);
  if (protection == Protection::kProtected && !following_) return;
  protection_ = protection;
  for_logger.raise();
  advance(lock);
}

void Stream::review(Clock::time_point now, std::optional<std::chrono::milliseconds> patience) {
  std::unique_lock lock(mutex_);
  if (speculative_) return;
  if (mode_ == CommitMode::kRemoteAsync && (!patience || *patience > kSilence)) patience = kSilence;
  if (protection_ == Protection::kProtected && patience && now > replica_moved_ + *patience) {
    protection_ = Protection::kExposed;
    for_logger.raise();
  }
  // Well before the ring is full, so that the application never notices.
  const bool filling = head_.position - shipped_.position > kLogBytes / 4 * 3;
  if (protection_ != Protection::kProtected && filling && now > replica_moved_ + kSilence) {
    following_ = false;
  }
  advance(lock);
}

void Stream::begin_copy(std::uint64_t offset, std::uint64_t end) {
  const std::lock_guard lock(mutex_);
  copying_ = Write{offset, end - offset};
  not_to_copy_ = {};
  for (const Write& write : unapplied_.within(offset, end)) {
    not_to_copy_.add({write.offset, write.length});
  }
}

void Stream::end_copy(const std::vector<Write>& content) {
  const std::lock_guard lock(mutex_);
  auto add = [&](Write write) {
    write.is_copy = true;
    take(write);
    unbatched_.push_back(std::move(write));
  };
  for (const Write& write : content) {
    std::uint64_t from = write.offset;
    for (const Write& newer : not_to_copy_.within(write.offset, write.end())) {
      if (from < newer.offset) add(write.part(from, newer.offset));
      from = newer.end();
    }
    if (from < write.end()) add(write.part(from, write.end()));
  }
  if (content.empty()) add({});
  copying_.reset();
  for_logger.raise();
}

std::optional<std::uint64_t> Stream::unstamped_replies() {
  const std::lock_guard lock(mutex_);
  const std::uint64_t count = replies_released_ + replies_.size();
  if (replies_.empty() || count <= replies_stamped_ || members_needed_.empty()) return std::nullopt;
  return count;
}

void Stream::stamp(std::uint64_t replies, const std::vector<Position>& heads) {
  std::unique_lock lock(mutex_);
  if (lost_) return;
  for (auto next = std::max(replies_stamped_, replies_released_); next < replies; ++next) {
    replies_[next - replies_released_].member_heads = heads;
  }
  replies_stamped_ = replies;
  members_needed_ = heads;
  for_shipper.raise();
  advance(lock);
}

bool Stream::awaits_member(std::size_t member) {
  const std::lock_guard lock(mutex_);
  return !replies_.empty() && members_shipped_[member] < members_needed_[member];
}

void Stream::on_member_shipped(std::size_t member, Position position) {
  std::unique_lock lock(mutex_);
  members_shipped_[member] = position;
  advance(lock);
}

}  // namespace specreds::commit
