#include "site/standing.h"

#include "commit/mode.h"

namespace specreds::site {

bool is_superseded(const Facts& facts) {
  const commit::LogState& other = facts.other.header.state;
  return facts.own.is_paired() && other.pair == facts.own.state.pair &&
         other.term > facts.own.state.term;
}

Standing standing_of(const Facts& facts, Clock::time_point now) {
  const commit::LogState& own = facts.own.state;
  auto standing = [&](Duty duty, Routing routing, const char* problem = "") {
    return Standing{duty, routing, own.term, problem};
  };
  if (own.role != commit::SiteRole::kActive || is_superseded(facts)) {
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
  if (confirmed || own.protection == commit::Protection::kAlone) {
    return standing(Duty::kActive, Routing::kAllowed);
  }
  if (!facts.other.asked) return standing(Duty::kUnsure, Routing::kForbidden);
  return standing(Duty::kActive, facts.may_carry_on ? Routing::kOnce : Routing::kForbidden);
}

}  // namespace specreds::site
