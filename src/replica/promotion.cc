#include "replica/promotion.h"

#include <cerrno>
#include <utility>

#include <fmt/core.h>

#include "replica/cut.h"

namespace specreds::replica {
namespace {

/// A standby has the other site's term. A deposed log has the one before that.
std::uint64_t term_to_take(const Group& replicas) {
  std::uint64_t term = 0;
  for (const Member& member : replicas) {
    term = std::max(term, member.header.state.term + (member.header.is_replica() ? 1 : 2));
  }
  return term;
}

LogState promoting(const LogHeader& log, std::uint64_t term, bool forced) {
  LogState state = log.state;
  if (!log.is_replica()) state.whole_from = log.tail;
  state.role = SiteRole::kPromoting;
  state.term = term;
  state.claim = 0;
  state.forced = forced;
  return state;
}

/// A group is deposed a member at a time, and the other site may be lost before the last.
bool is_left_active(const LogHeader& log, const Group& group) {
  return log.is(SiteRole::kActive) && std::any_of(group.begin(), group.end(), [&](auto& one) {
           const std::uint64_t term = one.header.state.term;
           return one.header.is(SiteRole::kDeposed)
                      ? term >= log.state.term
                      : one.header.is(SiteRole::kStandby) && term > log.state.term;
         });
}

std::string objection_to_force(const Group& replicas) {
  for (const Member& member : replicas) {
    const LogHeader& log = member.header;
    if (log.is(SiteRole::kDeposed) || is_left_active(log, replicas)) continue;
    if (log.is_replica() && log.state.whole_from) continue;
    if (!log.is_replica()) return fmt::format("that site has no replica of {}", member.image);
    if (log.state.snapshot == 0U) {
      return fmt::format(
          "the first copy of {} has not finished, so that site has never had all of it",
          member.image);
    }
    if (member.found_snapshot == 0 ||
        log.state.snapshot.value_or(member.found_snapshot) != member.found_snapshot) {
      return fmt::format(
          "{} is partly overwritten by a copy, and the snapshot {} from before is gone",
          member.image, kLastWholeSnapshot);
    }
  }
  return "";
}

std::string objection_to_continuing(const Group& sources, const Group& replicas) {
  if (std::string objection = objection_to(replicas); !objection.empty()) return objection;
  for (std::size_t i = 0; i < sources.size(); ++i) {
    const LogHeader& ours = sources[i].header;
    const LogHeader& theirs = replicas[i].header;
    if (!ours.in_use || ours.is_replica() || ours.state.pair != theirs.state.pair ||
        ours.state.term != theirs.state.term || ours.state.stream != theirs.state.stream ||
        theirs.state.leaving || theirs.head < ours.tail) {
      return fmt::format("the replica of {} is too far behind; wait until it has been copied again",
                         sources[i].image);
    }
  }
  return "";
}

Step set_source(std::size_t member, const LogState& state) {
  Step step = Step::set_state(member, state);
  step.at_source = true;
  return step;
}

}  // namespace

std::string objection_to(const Group& replicas) {
  const auto cut = consistent_cut(replicas);
  for (std::size_t i = 0; i < replicas.size(); ++i) {
    const auto& [image, log] = std::tie(replicas[i].image, replicas[i].header);
    if (!log.is_replica()) return fmt::format("that site has no replica of {} yet", image);
    const bool is_apart = replicas.size() > 1 && log.state.leaving;
    if (!log.state.whole_from || cut[i] < *log.state.whole_from || is_apart ||
        log.state.term != replicas[0].header.state.term) {
      return fmt::format("the copy of {} to that site has not finished, so it is not a usable disk",
                         image);
    }
  }
  return "";
}

bool never_had_all(const Group& replicas) {
  return std::any_of(replicas.begin(), replicas.end(), [](const Member& one) {
    const LogHeader& log = one.header;
    return !log.is_paired() ||
           (log.is_replica() && !log.state.whole_from && log.state.snapshot == 0U);
  });
}

Step withdraw_claims(const Group& replicas, std::uint64_t nonce) {
  if (any_is(replicas, SiteRole::kPromoting)) return {};
  for (std::size_t i = 0; i < replicas.size(); ++i) {
    LogState state = replicas[i].header.state;
    if (std::exchange(state.claim, 0) == 0) continue;
    state.copy += nonce;
    return Step::set_state(i, state);
  }
  return {};
}

Step spread_promotion(const Group& replicas) {
  std::uint64_t term = 0;
  bool forced = false;
  for (const Member& member : replicas) {
    if (!member.header.is(SiteRole::kPromoting)) continue;
    term = std::max(term, member.header.state.term);
    forced |= member.header.state.forced;
  }
  for (std::size_t i = 0; i < replicas.size(); ++i) {
    const LogHeader& log = replicas[i].header;
    if (!log.is_paired()) continue;
    if (log.state.term < term || (log.is(SiteRole::kPromoting) && log.state.forced != forced)) {
      return Step::set_state(i, promoting(log, term, forced));
    }
  }
  return {};
}

bool Promotion::is_decided(const Group& replicas) const {
  const LogHeader& first = replicas[0].header;
  return term_ != 0 && first.state.term == term_ && !first.is(SiteRole::kStandby);
}

Step Promotion::next(const Group& replicas) {
  if (any_is(replicas, SiteRole::kPromoting)) {
    // Release 0.1.0 promoted without claims, and may have left a group that cannot finish.
    const bool is_stuck = std::any_of(replicas.begin(), replicas.end(), [](const Member& one) {
      return one.header.is_replica() && !one.header.state.whole_from && !one.header.state.forced;
    });
    if (!force_ || !is_stuck) return spread_promotion(replicas);
    if (auto objection = objection_to_force(replicas); !objection.empty()) {
      return Step::refuse(ENODATA, std::move(objection));
    }
    for (std::size_t i = 0; i < replicas.size(); ++i) {
      const LogHeader& log = replicas[i].header;
      if (log.is(SiteRole::kPromoting) && !log.state.forced) {
        return Step::set_state(i, promoting(log, log.state.term, true));
      }
    }
    return spread_promotion(replicas);
  }
  if (is_decided(replicas)) return {};

  std::string objection = objection_to(replicas);
  const bool forced = force_ && !objection.empty();
  if (forced) objection = objection_to_force(replicas);
  if (!force_ && !objection.empty() && !never_had_all(replicas)) {
    objection += "; if the active site is lost for good, --force goes back to its last whole state";
  }
  if (!objection.empty()) {
    const Step step = withdraw_claims(replicas, nonce_);
    return step.kind == Step::Kind::kDone ? Step::refuse(ENODATA, std::move(objection)) : step;
  }
  const LogState& first = replicas[0].header.state;
  // No claim comes twice, since the first record's copy changes when one is withdrawn.
  const std::uint64_t claim = first.claim != 0 ? first.claim : (nonce_ + first.copy) | 1;
  for (std::size_t i = 0; replicas.size() > 1 && i < replicas.size(); ++i) {
    LogState state = replicas[i].header.state;
    if (std::exchange(state.claim, claim) != claim) return Step::set_state(i, state);
  }
  term_ = term_to_take(replicas);
  return Step::set_state(0, promoting(replicas[0].header, term_, forced));
}

Step HandOver::next(const Group& sources, const Group& replicas) {
  const bool is_first_look = stopped_.empty();
  stopped_.resize(sources.size());
  bool promoted = false;
  bool shipped = true;
  for (std::size_t i = 0; i < sources.size(); ++i) {
    const LogHeader& theirs = replicas[i].header;
    promoted |= theirs.is_paired() && theirs.state.term > sources[i].header.state.term;
    shipped &= sources[i].header.is(SiteRole::kDeposed) && theirs.head == sources[i].header.head;
    if (sources[i].header.state.copy == nonce_) stopped_[i] = true;
  }
  if (promotion_.is_decided(replicas) ||
      (any_is(replicas, SiteRole::kPromoting) && (is_first_look || shipped))) {
    return spread_promotion(replicas);
  }
  if (promoted || any_is(replicas, SiteRole::kPromoting)) {
    return Step::refuse(ECANCELED,
                        "someone else has promoted the replica meanwhile; see: specreds status");
  }
  if (auto objection = objection_to_continuing(sources, replicas); !objection.empty()) {
    return undo(sources, replicas, std::move(objection));
  }
  for (std::size_t i = 0; i < sources.size(); ++i) {
    LogState state = sources[i].header.state;
    if (state.role == SiteRole::kDeposed && stopped_[i]) continue;
    // A record must not come back, so one that was undone is not stopped with this nonce again.
    if (stopped_[i]) return Step::refuse(ECANCELED, "someone else has called the switchover off");
    state.role = SiteRole::kDeposed;
    state.copy = nonce_;
    return set_source(i, state);
  }
  for (std::size_t i = 0; i < sources.size(); ++i) {
    if (replicas[i].header.head < sources[i].header.head) return {Step::Kind::kShip, i};
  }
  return promotion_.next(replicas);
}

Step HandOver::undo(const Group& sources, const Group& replicas, std::string objection) const {
  if (Step step = withdraw_claims(replicas, nonce_); step.kind != Step::Kind::kDone) return step;
  for (std::size_t i = 0; i < sources.size(); ++i) {
    LogState state = sources[i].header.state;
    if (!is_unfinished_hand_over(sources[i].header, replicas[i].header) || state.claim != 0)
      continue;
    state.role = SiteRole::kActive;
    state.copy += nonce_;
    return set_source(i, state);
  }
  return Step::refuse(ENODATA, std::move(objection));
}

bool is_unfinished_hand_over(const LogHeader& own, const LogHeader& other) {
  return own.is(SiteRole::kDeposed) && other.is(SiteRole::kStandby) &&
         other.state.pair == own.state.pair && other.state.term == own.state.term;
}

}  // namespace specreds::replica
