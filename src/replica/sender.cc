#include "replica/sender.h"

namespace specreds::replica {
namespace {

constexpr std::size_t kMaxRemoteAppends = 16;
constexpr std::size_t kMaxPolls = 64;
constexpr auto kHeartbeat = 250ms;
/// While something waits for the other site's leader.
constexpr auto kEagerHeartbeat = 50ms;
constexpr auto kMemberHeartbeat = 500ms;
/// While a reply waits for another member's writes.
constexpr auto kMemberPoll = 8ms;
constexpr auto kNoteInterval = 250ms;
/// What may be on its way. More would only queue up before the heartbeats.
constexpr std::uint64_t kLeastLinkBytes = 2U << 20;
constexpr std::uint64_t kMostLinkBytes = 24U << 20;

/// A member is whole once the cut has reached whole_from. Its tail shows that without its backlog.
bool is_usable_member(const LogState& state, Position tail) {
  return state.whole_from && tail >= *state.whole_from;
}

}  // namespace

Sender::Sender(Stream& stream, const LogHeader& replica, std::size_t other_members)
    : stream_(stream),
      state_(replica.state),
      phase_(state_.whole_from ? Phase::kWhole : Phase::kSettling),
      start_(replica.head),
      tail_(replica.tail),
      head_(replica.head),
      others_(other_members),
      copied_(replica.copied_objects),
      noted_(copied_) {
  // Once the other site has applied this batch, nothing older can still land in its image.
  if (phase_ == Phase::kSettling) stream_.add_marker();
  tell_stream();
}

void Sender::tell_stream() {
  if (phase_ != Phase::kWhole) return stream_.set_replica(ReplicaIs::kCopying);
  is_promotable_ = others_.empty() || is_usable_member(state_, tail_);
  for (const Other& other : others_) {
    is_promotable_ &= other.is_usable.value_or(false);
    if (!other.is_usable) return;  // The stream keeps what it knew.
  }
  stream_.set_replica(is_promotable_ ? ReplicaIs::kPromotable : ReplicaIs::kAwaitingGroup);
}

std::uint64_t Sender::link_window(Clock::time_point now) {
  return pace_.window(now, kLeastLinkBytes, kMostLinkBytes);
}

std::optional<Sender::Request> Sender::next(Protection stored, Clock::time_point now) {
  if (phase_ == Phase::kMarking) return std::nullopt;
  if (phase_ >= Phase::kCatchingUp) stream_.seek_protection();
  const auto progress = stream_.progress();
  if (!progress.following) fail(ERANGE, "it fell further behind than the log is long");
  // A poll goes first, so that it waits behind fewer bytes.
  if (auto request = poll(now)) return request;
  if (auto request = append(progress, now)) return request;
  if (phase_ != Phase::kWhole) return advance_copy(progress, stored, now);
  // Until the whole group is usable, a forced promotion may need it.
  if (is_promotable_ && state_.snapshot > 0U && !std::exchange(removed_snapshot_, true)) {
    return Request{.kind = Request::Kind::kRemoveSnapshot, .number = *state_.snapshot};
  }
  return std::nullopt;
}

Clock::duration Sender::idle_limit() const {
  return awaits_members_ ? kMemberPoll : kEagerHeartbeat;
}

std::optional<Sender::Request> Sender::append(const Stream::Progress& progress,
                                              Clock::time_point now) {
  const std::uint64_t window = link_window(now);
  if (head_ == progress.logged || appends_ >= kMaxRemoteAppends || bytes_under_way_ >= window) {
    return std::nullopt;
  }
  BatchList batches = stream_.batches(head_, std::min(progress.logged, tail_ + kLogBytes),
                                      std::min(window / 4, kMaxBatchBytes));
  blocked_ = batches.empty();
  if (blocked_) return std::nullopt;
  ++appends_;
  bytes_under_way_ += batches.back()->end() - head_;
  head_ = batches.back()->end();
  return Request{Request::Kind::kAppend, now, head_, std::move(batches)};
}

std::optional<Sender::Request> Sender::poll(Clock::time_point now) {
  if (polls_ >= kMaxPolls) return std::nullopt;
  const bool is_eager = polls_ < 8 && (phase_ == Phase::kSettling || head_ - tail_ > kLogBytes / 2);
  if (now >= polled_ + (is_eager ? kEagerHeartbeat : kHeartbeat)) {
    ++polls_;
    return Request{Request::Kind::kPoll, polled_ = now, head_};
  }
  awaits_members_ = false;
  for (std::size_t member = 0; member < others_.size(); ++member) {
    const bool is_awaited = stream_.awaits_member(member);
    awaits_members_ |= is_awaited;
    // Half of the polls are kept for the heartbeat.
    if (polls_ >= kMaxPolls / 2 ||
        now < others_[member].polled + (is_awaited ? kMemberPoll : kMemberHeartbeat)) {
      continue;
    }
    ++polls_;
    others_[member].polled = now;
    return Request{.kind = Request::Kind::kPollMember, .sent = now, .number = member};
  }
  return std::nullopt;
}

std::optional<Sender::Request> Sender::advance_copy(const Stream::Progress& progress,
                                                    Protection stored, Clock::time_point now) {
  if (phase_ == Phase::kSettling) {
    if (progress.applied < start_) stream_.for_applier.raise();
    if (progress.applied >= start_ && tail_ > start_) phase_ = Phase::kCopying;
  }
  for (; !checkpoints_.empty() && checkpoints_.front().mark <= progress.shipped_mark;
       checkpoints_.pop_front()) {
    copied_ = checkpoints_.front().objects;
    copy_ahead_bytes_ -= checkpoints_.front().bytes;
  }
  if (copied_ > noted_ && now >= noted_at_ + kNoteInterval) {
    noted_at_ = now;
    return Request{.kind = Request::Kind::kNoteCopied, .sent = now, .number = noted_ = copied_};
  }
  // It is whole once it has all that earlier replies depended on, which a batch cut now records
  // for the other members too. It becomes fit for promotion only when this site has durably begun
  // to wait for it.
  if (phase_ != Phase::kCatchingUp || progress.protection != Protection::kProtected) {
    last_marker_ = 0;
    whole_from_.reset();
  } else if (last_marker_ == 0) {
    last_marker_ = stream_.add_marker();
  } else if (!whole_from_ && progress.batched >= last_marker_) {
    whole_from_ = progress.head;
  }
  if (!whole_from_ || progress.shipped < *whole_from_ || stored != Protection::kProtected) {
    return std::nullopt;
  }
  phase_ = Phase::kMarking;
  Request request{.kind = Request::Kind::kMarkWhole, .sent = now, .state = state_};
  request.state.whole_from = whole_from_;
  return request;
}

bool Sender::on_answer(const Request& request, const LogHeader& seen, Clock::time_point now) {
  switch (request.kind) {
    case Request::Kind::kAppend: {
      const std::uint64_t bytes = request.head - request.batches.front()->start;
      --appends_;
      bytes_under_way_ -= bytes;
      pace_.add(bytes, now);
      stream_.on_shipped(request.head, request.sent);
      return true;
    }
    case Request::Kind::kPoll:
      --polls_;
      if (!seen.is(SiteRole::kStandby) || seen.state.term != state_.term ||
          seen.state.epoch != state_.epoch || seen.state.copy != state_.copy ||
          seen.state.claim != 0 || seen.state.leaving) {
        return false;
      }
      tail_ = std::max(tail_, seen.tail);
      stream_.on_shipped(std::min(seen.head, request.head), request.sent);
      break;
    case Request::Kind::kPollMember:
      --polls_;
      on_member(request.number, seen);
      break;
    case Request::Kind::kMarkWhole:
      state_ = request.state;
      phase_ = Phase::kWhole;
      break;
    default:
      return true;
  }
  tell_stream();
  return true;
}

void Sender::on_member(std::size_t member, const LogHeader& seen) {
  // The head of any other log is not of this site's writes.
  const bool follows = seen.is(SiteRole::kStandby) && seen.state.term == state_.term &&
                       seen.state.stream != 0 && !seen.state.leaving;
  if (follows) stream_.on_member_shipped(member, seen.head);
  others_[member].is_usable = follows && is_usable_member(seen.state, seen.tail);
}

std::optional<std::uint64_t> Sender::copy_from() const {
  return phase_ == Phase::kCopying ? std::optional(copied_) : std::nullopt;
}

bool Sender::has_room_for_copy(Clock::time_point now) {
  return copy_ahead_bytes_ < link_window(now);
}

void Sender::on_copied(std::uint64_t objects, std::uint64_t bytes) {
  copy_ahead_bytes_ += bytes;
  if (bytes > 0 || checkpoints_.empty())
    checkpoints_.push_back({stream_.progress().accepted, 0, bytes});
  checkpoints_.back().objects = objects;
}

void Sender::on_copy_ended() {
  phase_ = Phase::kCatchingUp;
}

}  // namespace specreds::replica
