// Moving a primary whose host alone has lost the other site.
//
// It is alive and may be writing, so it would win an ordinary speculation, and a clean stop would
// wait for its writes to be shipped. So the speculation is final. That loses no write, since the
// local log has all that a reply depended on, but clients see a crash. Hence all the conditions.
#include <fmt/format.h>

#include "failover/failover.h"

namespace specreds::failover {
namespace {

/// Hosts notice at different times that the whole link has gone, or is back. This is longer.
constexpr Duration kAloneFor{5000};
/// A fault that follows the primary around, or a host that cannot start it, costs only one move.
constexpr Duration kNoReturnFor{600'000};

}  // namespace

bool Failover::has_lost_other_site() const {
  // The disk's silence alone could be the other site's fault, and the host's could be harmless.
  return placement_.proven && primary_.replication && primary_.replication->silent_ms > 0 &&
         hosts_.reaches_other_site(placement_.primary->host) == false;
}

std::optional<Hosts::Choice> Failover::host_with_other_site(bool untried) const {
  auto pick = [&](bool unblamed) {
    return hosts_.pick(
        [&](const std::string& host) {
          const auto blamed = avoid_until_.find(host);
          return hosts_.reaches_other_site(host) == true && is_free(host, true) &&
                 !(untried && tried_until_.contains(host)) &&
                 !(unblamed && blamed != avoid_until_.end() && now_ < blamed->second);
        },
        placement_.image);
  };
  const auto choice = pick(true);
  return choice ? choice : pick(false);
}

void Failover::watch_other_site() {
  std::erase_if(tried_until_, [&](const auto& entry) { return entry.second <= now_; });
  const bool is_outdone = has_lost_other_site() && host_with_other_site(false);
  if (!is_outdone) outdone_since_.reset();
  if (is_outdone && !outdone_since_) outdone_since_ = now_;
  // Its successor must be able to start, be found ready, and be routed to.
  const bool would_help = is_outdone && may_route_ && !placement_.paused && !placement_.backup &&
                          placement_.data_outside.empty() && ceph_problem_.empty() &&
                          suspicion_.finding() == Finding::kReady && primary_.last_answer &&
                          host_with_other_site(true);
  if (!would_help) alone_since_.reset();
  if (would_help && !alone_since_) alone_since_ = now_;
}

void Failover::leave_for_other_site() {
  if (!alone_since_ || !reached(*alone_since_ + kAloneFor) || is_examining_before_move() ||
      may_be_ceph(primary_)) {
    return;
  }
  const std::string host = placement_.primary->host;
  begin_speculation("its host alone cannot reach the other site", true, host_with_other_site(true));
  if (!placement_.backup) return;
  episode_->noticed = *std::exchange(alone_since_, std::nullopt);
  tried_until_[host] = tried_until_[placement_.backup->host] = now_ + kNoReturnFor;
}

std::string Failover::other_site_problem() const {
  if (!has_lost_other_site()) return "";
  const std::string cause =
      fmt::format("its host, {}, cannot reach the other site", placement_.primary->host);
  if (placement_.backup || request_) return cause;
  if (alone_since_) return cause + "; if that lasts, it moves to one that can";
  const auto host = host_with_other_site(false);
  if (!host) return cause + ", and no free host is known to";
  // That host may only be the last to notice that the whole link has gone.
  if (!outdone_since_ || now_ < *outdone_since_ + kAloneFor) return cause;
  return fmt::format("{}; to move it to one that can: specreds failover {} --to {}", cause,
                     policy_.name, host->name);
}

}  // namespace specreds::failover
