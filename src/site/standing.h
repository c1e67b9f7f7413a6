// Whether a site may run a service, and lead clients to it. There is no I/O here.
#pragma once

#include "base/wait.h"
#include "commit/log_state.h"
#include "failover/types.h"

namespace specreds::site {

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
  commit::LogHeader header;
};

struct Facts {
  bool is_first_site = true;
  bool may_carry_on = false;  ///< Without the other site.
  commit::LogHeader own;      ///< Read after the other site's.
  OtherSite other;
};

bool is_superseded(const Facts& facts);
Standing standing_of(const Facts& facts, Clock::time_point now);

}  // namespace specreds::site
