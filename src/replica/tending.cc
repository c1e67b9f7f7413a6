#include "replica/tending.h"

#include <cerrno>

#include <fmt/core.h>

#include "replica/cut.h"
#include "replica/promotion.h"

namespace specreds::replica {
namespace {

/// The longer it is, the more writes to one place become one.
constexpr auto kRoundInterval = 1s;
constexpr std::uint64_t kEagerBytes = 4U << 20;
/// A promotion takes a few requests. One that has claimed for this long was interrupted.
constexpr auto kClaimLimit = 5s;

/// Until the other site is promoted, a hand-over may need what a deposed site's log has.
bool is_left_over(const Member& member) {
  return member.header.is(SiteRole::kDeposed) && member.superseded;
}

Step apply_through(std::size_t member, Position position) {
  return {.kind = Step::Kind::kApply, .member = member, .position = position};
}

}  // namespace

bool needs_writer(const Member& member) {
  return member.header.is_replica() || is_left_over(member);
}

Step Tending::next(const Group& group, Clock::time_point now) {
  if (any_is(group, SiteRole::kPromoting)) return activate(group);
  for (std::size_t i = 0; i < group.size(); ++i) {
    if (!group[i].header.is(SiteRole::kActive) || !group[i].superseded) continue;
    // So that it is known even when the other site cannot be asked.
    LogState state = group[i].header.state;
    state.role = SiteRole::kDeposed;
    return Step::set_state(i, state);
  }
  const Step step = expire_claims(group, now);
  return step.kind == Step::Kind::kDone ? apply(group, now) : step;
}

Step Tending::expire_claims(const Group& group, Clock::time_point now) {
  const Step step = withdraw_claims(group, nonce_);
  if (step.kind == Step::Kind::kDone) {
    claimed_since_.reset();
  } else if (!claimed_since_) {
    claimed_since_ = now;
  }
  return claimed_since_ && now > *claimed_since_ + kClaimLimit ? step : Step{};
}

Step Tending::apply(const Group& group, Clock::time_point now) {
  next_round_.resize(group.size());
  const auto cut = consistent_cut(group);
  for (std::size_t turn = 1; turn <= group.size(); ++turn) {
    const std::size_t i = (last_applied_ + turn) % group.size();
    const LogHeader& log = group[i].header;
    // A log that is left over makes the image whole, and worth a snapshot before the copy.
    const bool is_awaited = is_left_over(group[i]) || log.state.leaving;
    const std::uint64_t least = is_awaited || now >= next_round_[i] ? 1 : kEagerBytes;
    if (!needs_writer(group[i]) || cut[i] - log.tail < least) continue;
    next_round_[i] = now + kRoundInterval;
    return apply_through(last_applied_ = i, cut[i]);
  }
  return {};
}

/// Each kind of step is done for all members before the next, so that a repeat finds the same cut.
Step Tending::activate(const Group& group) const {
  if (Step step = spread_promotion(group); step.kind != Step::Kind::kDone) return step;
  const auto cut = consistent_cut(group);
  std::vector<std::size_t> members;
  for (std::size_t i = 0; i < group.size(); ++i) {
    const LogHeader& log = group[i].header;
    if (!log.is(SiteRole::kPromoting) && log.is_paired()) continue;  // It is through already.
    const bool is_whole = log.state.whole_from && cut[i] >= *log.state.whole_from;
    if (!is_whole && !log.state.forced) {
      return Step::refuse(ENODATA,
                          fmt::format("its promotion cannot finish, because {} is not a whole disk "
                                      "here; see: specreds failover --to-site --force",
                                      group[i].image));
    }
    members.push_back(i);
  }
  for (const std::size_t i : members) {
    const LogHeader& log = group[i].header;
    if (log.state.whole_from && log.tail < cut[i]) return apply_through(i, cut[i]);
  }
  for (const std::size_t i : members) {
    const LogHeader& log = group[i].header;
    Step step{Step::Kind::kRewrite, i, log.state, log.tail};
    if (!log.state.whole_from) {
      step.kind = Step::Kind::kRollBack;
      step.state.whole_from = log.tail;
      step.state.stream = (nonce_ + log.state.copy) | 1;  // The image changes without the log.
    }
    if (!log.state.whole_from || log.head != log.tail) return step;
  }
  const LogState& last = group[members.front()].header.state;
  LogState state{last.pair, last.term, SiteRole::kActive, last.epoch, last.stream};
  state.copy = last.copy;
  return Step::set_state(members.front(), state);
}

}  // namespace specreds::replica
