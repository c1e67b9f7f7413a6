#include "site/promotion.h"

#include "base/error.h"
#include "base/wait.h"
#include "commit/in_flight.h"
#include "commit/replica_image.h"

namespace specreds::site {
namespace {

using commit::SiteRole;

constexpr auto kHandOverLimit = 60s;

void require_continuation(const GroupLogs::Member& source, const GroupLogs::Member& replica) {
  const commit::LogState& ours = source.header.state;
  const commit::LogState& theirs = replica.header.state;
  if (!source.header.in_use || ours.pair != theirs.pair || ours.term != theirs.term ||
      ours.stream != theirs.stream || replica.header.head < source.header.tail) {
    fail(ENODATA, "the replica of {} is too far behind; wait until it has been copied again",
         source.spec.str());
  }
}

/// True once there is nothing left. The site's own shipper may get there first.
bool ship_rest(GroupLogs::Member& source, GroupLogs::Member& replica) {
  replica.header = replica.log->header();
  commit::InFlight appends;
  for (const auto& batch : source.log->read(source.header, replica.header.head)) {
    if (batch.end() > replica.header.tail + commit::kLogBytes) break;
    replica.log->append(replica.header, batch.start, batch.bytes, std::nullopt, appends.add());
    if (appends.wait_for_fewer_than(64) < 0) break;
  }
  return replica.header.head == source.header.head;
}

}  // namespace

void require_promotable(GroupLogs& replicas) {
  const auto cut = consistent_cut(replicas.backlogs());
  for (const auto& member : replicas.members) {
    // An interrupted promotion has got this one all the way.
    if (member.is(SiteRole::kActive) && replicas.any_is(SiteRole::kPromoting)) continue;
    if (!member.is(SiteRole::kStandby) && !member.is(SiteRole::kPromoting)) {
      fail(ENODATA, "that site has no replica of {} yet", member.spec.str());
    }
    const auto whole_from = member.header.state.whole_from;
    if (!whole_from || cut.at(member.spec.str()) < *whole_from) {
      fail(ENODATA,
           "the copy of {} to that site has not finished, so it is not a usable disk; if it was "
           "whole before, its snapshot {} has that state",
           member.spec.str(), commit::kLastWholeSnapshot);
    }
  }
}

void promote(GroupLogs& replicas) {
  replicas.refresh();
  if (replicas.any_is(SiteRole::kPromoting)) return;
  require_promotable(replicas);
  replicas.begin_promotion();
}

void hand_over(GroupLogs& sources, GroupLogs& replicas) {
  sources.refresh();
  replicas.refresh();
  if (replicas.any_is(SiteRole::kPromoting)) return;
  require_promotable(replicas);
  const std::size_t count = sources.members.size();
  for (std::size_t i = 0; i < count; ++i) {
    require_continuation(sources.members[i], replicas.members[i]);
  }
  for (auto& source : sources.members) {
    commit::LogState state = source.header.state;
    state.role = SiteRole::kDeposed;
    source.log->set_state(source.header, state);
  }
  sources.refresh();
  const bool shipped = wait_until(kHandOverLimit, [&] {
    bool all = true;
    for (std::size_t i = 0; i < count; ++i)
      all &= ship_rest(sources.members[i], replicas.members[i]);
    return all;
  });
  if (!shipped) {
    fail(ETIMEDOUT,
         "the service is stopped, but the other site has not taken its last writes; "
         "run this again once a monitor leads there");
  }
  promote(replicas);
}

}  // namespace specreds::site
