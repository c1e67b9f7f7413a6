// Whether a site may run a service, and lead clients to it.
#pragma once

#include "base/wait.h"
#include "failover/types.h"
#include "replica/log_state.h"

namespace specreds::replica {

using failover::Duty;

/// From the most freedom to the least.
enum class Routing {
  kAllowed,
  kOnce,  ///< For each instance, with no later check. So two sites cannot fight over the route.
  kForbidden
};

struct Standing {
  Duty duty = Duty::kUnsure;
  Routing routing = Routing::kForbidden;
  std::uint64_t term = 1;
  std::string problem;

  bool operator==(const Standing&) const = default;
};

struct OtherSite {
  bool asked = false;                         ///< It has answered or failed to, at least once.
  std::optional<Clock::time_point> answered;  ///< When the last question that it answered was put.
  LogHeader header;
};

struct Facts {
  bool is_first_site = true;
  bool may_carry_on = false;  ///< Without the other site.
  LogHeader own;              ///< Read after the other site's.
  OtherSite other;
  Clock::time_point own_asked;
};

bool is_superseded(const Facts& facts);
Standing standing_of(const Facts& facts, Clock::time_point now);

/// A group has the least freedom of any member, and a promoted site lets the other's lease run out.
class GroupStanding {
 public:
  /// `members` is empty until their logs have been read.
  Standing review(const std::vector<Facts>& members, Clock::time_point now);

 private:
  std::optional<Clock::time_point> active_since_;
  std::uint64_t term_ = 0;
};

}  // namespace specreds::replica
