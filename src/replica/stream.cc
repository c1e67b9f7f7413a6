#include "replica/stream.h"

namespace specreds::replica {
namespace {

/// About what keeping track of a write takes.
constexpr std::uint64_t kWriteOverheadBytes = 512;
/// A replica that has not moved for this long is silent.
constexpr auto kSilence = 5s;
constexpr std::uint64_t kApplyEagerlyBytes = 8U << 20;

}  // namespace

Stream::Stream(Setup setup)
    : mode_(setup.mode),
      most_lag_bytes_(setup.most_lag_bytes),
      clock_(std::move(setup.clock)),
      speculative_(setup.speculative),
      protection_(setup.protection),
      following_(is_remote(mode_)),
      tail_{setup.tail},
      applied_(tail_),
      shipped_(tail_),
      head_(tail_),
      members_needed_(setup.other_members),
      members_shipped_(setup.other_members) {
  for (Batch& batch : setup.batches) {
    for (Write& write : batch.writes) take(write);
    head_ = {batch.end(), accepted_};
    kept_.push_back({std::make_shared<Batch>(std::move(batch)), accepted_, clock_()});
  }
  logged_ = head_;
  inherited_ = accepted_;
}

void Stream::take(Write& write) {
  write.mark = accepted_ += write.data.length() + kWriteOverheadBytes;
  if (write.is_copy) return;
  unapplied_.add(write);
  for (auto& [ticket, copy] : copies_) {
    if (write.offset < copy.end && copy.offset < write.end()) {
      copy.overwritten.add({write.offset, write.length});
    }
  }
}

void Stream::take_copy(Write write) {
  write.is_copy = true;
  take(write);
  unbatched_.push_back(std::move(write));
  for_logger.raise();
}

void Stream::admit(Clock::time_point now) {
  if (waiting_.empty()) return;
  const std::uint64_t link = shipped_pace_.window(now, kLeastWindowBytes, kWindowBytes);
  const std::uint64_t window =
      waits_for_replica() ? link : logged_pace_.window(now, kLeastWindowBytes, kWindowBytes);
  if (!following_ || !is_answering(now)) catch_up_bytes_.reset();
  Mark limit = speculative_ || lost_ ? UINT64_MAX : safe_mark() + window;
  if (catch_up_bytes_ && !lost_) limit = std::min(limit, shipped_.mark + *catch_up_bytes_ + link);
  while (!waiting_.empty()) {
    // A commit is several small writes in a row, and only its reply should wait for the window.
    auto piece = accepted_ < limit ? waiting_.take(std::max(limit - accepted_, window / 4))
                                   : waiting_.take_small();
    if (!piece) break;
    auto& [write, done] = *piece;
    if (!lost_) {
      take(write);
      unbatched_.push_back(std::move(write));
    }
    if (done) completions_.emplace_back(accepted_, std::move(done));
    if (!speculative_ || !may_complete(accepted_)) for_logger.raise();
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
  return (protection_ == Protection::kProtected || unheld_through_) &&
         mode_ != CommitMode::kRemoteAsync;
}

Mark Stream::safe_mark() const {
  return waits_for_replica() ? shipped_.mark : logged_.mark;
}

bool Stream::may_complete(Mark mark) const {
  if (speculative_) return mark <= logged_.mark + kChildBytes;
  if (!is_pipelined(mode_)) return mark <= safe_mark();
  // What a member tells another is not held, so it must outlast the loss of this host.
  return members_needed_.empty() || mark <= logged_.mark;
}

bool Stream::is_answering(Clock::time_point now) const {
  return now < lease_until_ && now < replica_moved_ + kSiteLease;
}

bool Stream::is_active() const {
  return !lost_ && !speculative_ && (!waits_for_replica() || clock_() < lease_until_);
}

bool Stream::may_release(const Reply& reply) const {
  if (!is_active() || reply.mark > safe_mark()) return false;
  return !waits_for_replica() ||
         std::equal(reply.member_heads.begin(), reply.member_heads.end(), members_shipped_.begin(),
                    members_shipped_.end(), std::less_equal());
}

void Stream::advance(MutexLock& lock) {
  const Point needed = following_ && shipped_.position < applied_.position ? shipped_ : applied_;
  if (needed.position > tail_.position) {
    kept_.erase(kept_.begin(), first_from(needed.position));
    tail_ = needed;
    for_logger.raise();
  }
  admit(clock_());
  std::vector<WriteDone> completions;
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
  const int result = lost_ ? -ESHUTDOWN : 0;
  lock.unlock(mutex_);
  for (const auto& release : releases) release();
  for (const WriteDone& done : completions) done(result);
}

Stream::Progress Stream::progress() {
  const MutexLock lock(mutex_);
  const Mark settled = is_pipelined(mode_) ? logged_.mark : safe_mark();
  return {.lost = lost_,
          .speculative = speculative_,
          .overfull = speculative_ && !completions_.empty(),
          .settled = !speculative_ && settled >= written_as_child_,
          .protection = protection_,
          .accepted = accepted_,
          .batched = head_.mark,
          .applied_mark = applied_.mark,
          .shipped_mark = shipped_.mark,
          .head = head_.position,
          .logged = logged_.position,
          .applied = applied_.position,
          .shipped = shipped_.position,
          .tail = tail_.position,
          .following = following_};
}

Replication Stream::replication(Clock::time_point now) {
  const MutexLock lock(mutex_);
  if (!is_remote(mode_)) return {};
  Replication report{"unprotected"};
  const bool may_be_promotable =
      replica_ == ReplicaIs::kPromotable || replica_ == ReplicaIs::kUnknown;
  const bool is_sure = replica_ != ReplicaIs::kUnknown && shipped_.mark >= inherited_;
  if (protection_ == Protection::kProtected && waits_for_replica() &&
      (!is_answering(now) || !is_sure)) {
    report.state = "waiting";
  } else if (protection_ == Protection::kProtected && may_be_promotable) {
    report.state = waits_for_replica() ? "protected" : "trailing";
  } else if (following_ && replica_ == ReplicaIs::kCopying && now < replica_heard_ + kSilence) {
    report.state = "copying";
  } else if (replica_ == ReplicaIs::kAwaitingGroup) {
    report.problem = "another member of the group has no whole replica yet";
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
  MutexLock lock(mutex_);
  lost_ = true;
  replies_.clear();
  inside_packets_.clear();
  for (Wakeup* wakeup : {&for_logger, &for_applier, &for_shipper, &for_group}) wakeup->raise();
  advance(lock);
}

void Stream::accept(Write write, WriteDone done) {
  MutexLock lock(mutex_);
  waiting_.add(std::move(write), std::move(done));
  advance(lock);
}

std::vector<Write> Stream::unapplied(std::uint64_t offset, std::uint64_t end) {
  const MutexLock lock(mutex_);
  return unapplied_.within(offset, end);
}

void Stream::when_safe(std::function<void()> release) {
  MutexLock lock(mutex_);
  if (lost_) return;
  replies_.push_back({accepted_, {}, std::move(release)});
  if (!members_needed_.empty()) for_group.raise();
  advance(lock);
}

void Stream::when_active(std::function<void()> release) {
  MutexLock lock(mutex_);
  if (lost_) return;
  inside_packets_.push_back(std::move(release));
  advance(lock);
}

void Stream::promote(Clock::time_point now) {
  MutexLock lock(mutex_);
  speculative_ = false;
  written_as_child_ = accepted_;
  replica_moved_ = replica_heard_ = now;
  advance(lock);
}

void Stream::cut(Mark through, std::uint64_t image_bytes, std::vector<Dependency> after) {
  MutexLock lock(mutex_);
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
  kept_.push_back({std::move(batch), mark, clock_()});
}

BatchList Stream::batches(Position from, Position to, std::uint64_t most) {
  const MutexLock lock(mutex_);
  if (from < tail_.position) fail(ERANGE, "it fell further behind than the log is long");
  BatchList list;
  for (auto next = first_from(from); next != kept_.end() && next->batch->end() <= to; ++next) {
    if (!list.empty() && next->batch->end() > from + most) break;
    list.push_back(next->batch);
  }
  return list;
}

void Stream::on_logged(Position position) {
  MutexLock lock(mutex_);
  if (position <= logged_.position) return;
  const Point before = std::exchange(logged_, point_at(position));
  logged_pace_.add(logged_.mark - before.mark, clock_());
  if (following_) for_shipper.raise();
  if (position - applied_.position >= kApplyEagerlyBytes) for_applier.raise();
  advance(lock);
}

void Stream::on_applied(Position position) {
  MutexLock lock(mutex_);
  for (auto next = first_from(applied_.position), end = first_from(position); next != end; ++next) {
    for (const Write& write : next->batch->writes)
      unapplied_.forget(write.offset, write.end(), next->mark);
  }
  applied_ = point_at(position);
  advance(lock);
}

bool Stream::follow(Position replica_head) {
  MutexLock lock(mutex_);
  const Point point = point_at(replica_head);
  if (point.position != replica_head || replica_head > logged_.position) return false;
  shipped_ = point;
  following_ = true;
  return true;
}

Position Stream::restart_replica() {
  MutexLock lock(mutex_);
  const Position start = logged_.position;
  protection_ = Protection::kAlone;
  replica_ = ReplicaIs::kBehind;
  shipped_ = logged_;
  following_ = true;
  catch_up_bytes_.reset();
  unheld_through_.reset();
  replica_moved_ = clock_();
  for_logger.raise();
  advance(lock);
  return start;
}

void Stream::on_shipped(Position position, Clock::time_point asked) {
  MutexLock lock(mutex_);
  replica_heard_ = clock_();
  lease_until_ = std::max(lease_until_, asked + kSiteLease);
  if (position > shipped_.position || position == logged_.position) replica_moved_ = clock_();
  if (following_ && position > shipped_.position) {
    const Point before = std::exchange(shipped_, point_at(position));
    const std::uint64_t bytes = shipped_.mark - before.mark;
    shipped_pace_.add(bytes, clock_());
    if (catch_up_bytes_) *catch_up_bytes_ -= std::min(*catch_up_bytes_, bytes / 2);
  }
  advance(lock);
}

void Stream::set_replica(ReplicaIs known) {
  const MutexLock lock(mutex_);
  replica_ = known;
}

void Stream::seek_protection() {
  MutexLock lock(mutex_);
  const auto now = clock_();
  if (protection_ == Protection::kProtected || !following_ || !is_answering(now)) return;
  // Less than any patience, so that review() does not undo this at once.
  const bool is_moving = now <= replica_moved_ + 500ms;
  if (mode_ != CommitMode::kRemoteAsync && !unheld_through_) {
    const std::uint64_t lag = accepted_ - shipped_.mark;
    if (lag > 2 * shipped_pace_.window(now, kLeastWindowBytes, kWindowBytes)) {
      catch_up_bytes_ = std::min(catch_up_bytes_.value_or(lag), lag);
      return;
    }
    if (!is_moving) return;
    unheld_through_ = accepted_;
    catch_up_bytes_.reset();
  }
  if (!is_moving || shipped_.mark < unheld_through_.value_or(0)) return;
  protection_ = Protection::kProtected;
  unheld_through_.reset();
  for_logger.raise();
  advance(lock);
}

void Stream::review(Clock::time_point now, std::optional<std::chrono::milliseconds> patience) {
  MutexLock lock(mutex_);
  if (speculative_) return;
  if (mode_ == CommitMode::kRemoteAsync && (!patience || *patience > kSilence)) patience = kSilence;
  if (protection_ == Protection::kProtected && patience && now > replica_moved_ + *patience) {
    protection_ = Protection::kExposed;
    for_logger.raise();
  }
  if (!is_answering(now)) unheld_through_.reset();
  // A new writer keeps the log in case a copy can go on from it, but does not wait for that.
  const bool is_hoped_for = protection_ == Protection::kAlone && replica_ == ReplicaIs::kUnknown;
  if (protection_ != Protection::kProtected &&
      head_.position - shipped_.position > most_lag_bytes_ &&
      (is_hoped_for || now > replica_moved_ + kSilence)) {
    following_ = false;
  }
  advance(lock);
}

std::uint64_t Stream::begin_copy(std::uint64_t offset, std::uint64_t end) {
  const MutexLock lock(mutex_);
  Copy& copy = copies_[++last_ticket_] = {offset, end};
  for (const Write& write : unapplied_.within(offset, end)) {
    copy.overwritten.add({write.offset, write.length});
  }
  return last_ticket_;
}

void Stream::end_copy(std::uint64_t ticket, const std::vector<Write>& content) {
  const MutexLock lock(mutex_);
  const WriteSet overwritten = std::move(copies_.at(ticket).overwritten);
  copies_.erase(ticket);
  for (const Write& write : content) {
    std::uint64_t from = write.offset;
    for (const Write& newer : overwritten.within(write.offset, write.end())) {
      if (from < newer.offset) take_copy(write.part(from, newer.offset));
      from = newer.end();
    }
    if (from < write.end()) take_copy(write.part(from, write.end()));
  }
}

Mark Stream::add_marker() {
  const MutexLock lock(mutex_);
  take_copy({});
  return accepted_;
}

std::optional<std::uint64_t> Stream::unstamped_replies() {
  const MutexLock lock(mutex_);
  const std::uint64_t count = replies_released_ + replies_.size();
  if (replies_.empty() || count <= replies_stamped_ || members_needed_.empty()) return std::nullopt;
  return count;
}

void Stream::stamp(std::uint64_t replies, const std::vector<Position>& heads) {
  MutexLock lock(mutex_);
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
  const MutexLock lock(mutex_);
  return !replies_.empty() && members_shipped_[member] < members_needed_[member];
}

void Stream::on_member_shipped(std::size_t member, Position position) {
  MutexLock lock(mutex_);
  members_shipped_[member] = position;
  advance(lock);
}

}  // namespace specreds::replica
