#include "replica/standing.h"

#include <utility>

#include "replica/mode.h"

namespace specreds::replica {
namespace {

/// For clocks that run at different rates.
constexpr auto kSiteLeaseMargin = 100ms;

}  // namespace

bool is_superseded(const Facts& facts) {
  const LogState& other = facts.other.header.state;
  return facts.own.is_paired() && other.pair == facts.own.state.pair &&
         other.term > facts.own.state.term;
}

Standing standing_of(const Facts& facts, Clock::time_point now) {
  const LogState& own = facts.own.state;
  auto standing = [&](Duty duty, Routing routing, const char* problem = "") {
    return Standing{duty, routing, own.term, problem};
  };
  if (own.role == SiteRole::kPromoting) {
    return standing(Duty::kStandby, Routing::kForbidden,
                    own.whole_from ? "its site is being promoted, and first applies the log"
                                   : "its site is being promoted, and first rolls the disk back to "
                                     "specreds-before-copy, which takes longer the larger it is");
  }
  if (own.role != SiteRole::kActive || is_superseded(facts)) {
    return standing(Duty::kStandby, Routing::kForbidden);
  }
  const bool confirmed = facts.other.answered && now < *facts.other.answered + kSiteLease;
  if (!facts.own.is_paired()) {
    if (!facts.is_first_site) return standing(Duty::kStandby, Routing::kForbidden);
    // This site may have been rebuilt, and the other have the only copy.
    if (facts.other.header.is_paired()) {
      return standing(
          Duty::kStandby, Routing::kForbidden,
          "the other site has a copy of this service, of which this site has no record");
    }
    if (confirmed) return standing(Duty::kActive, Routing::kAllowed);
    return standing(Duty::kUnsure, Routing::kOnce,
                    facts.other.asked ? "the other site must answer before the first start" : "");
  }
  // A replica is made whole only after the record here says otherwise, so this is a lease too.
  if (confirmed || (own.protection == Protection::kAlone && now < facts.own_asked + kSiteLease)) {
    return standing(Duty::kActive, Routing::kAllowed);
  }
  if (!facts.other.asked) return standing(Duty::kUnsure, Routing::kForbidden);
  return standing(Duty::kActive, facts.may_carry_on ? Routing::kOnce : Routing::kForbidden);
}

Standing GroupStanding::review(const std::vector<Facts>& members, Clock::time_point now) {
  Standing group;
  if (!members.empty()) group = {Duty::kActive, Routing::kAllowed};
  for (const Facts& facts : members) {
    const Standing member = standing_of(facts, now);
    group = {std::max(group.duty, member.duty), std::max(group.routing, member.routing),
             std::max(group.term, member.term), std::max(group.problem, member.problem)};
  }
  if (std::exchange(term_, group.term) != group.term || group.duty != Duty::kActive) {
    active_since_.reset();
  }
  if (group.duty == Duty::kActive && !active_since_) active_since_ = now;
  if (group.term > 1 && active_since_ && now < *active_since_ + kSiteLease + kSiteLeaseMargin) {
    group.routing = Routing::kForbidden;
  }
  return group;
}

}  // namespace specreds::replica
