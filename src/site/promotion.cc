#include "site/promotion.h"

#include "base/error.h"
#include "base/random.h"
#include "base/wait.h"
#include "commit/in_flight.h"
#include "commit/replica_image.h"

namespace specreds::site {
namespace {

using commit::SiteRole;

constexpr auto kHandOverLimit = 60s;

void require_continuation(const GroupLogs& sources, GroupLogs& replicas) {
  require_promotable(replicas);
  for (std::size_t i = 0; i < sources.members.size(); ++i) {
    const commit::LogHeader& ours = sources.members[i].header;
    const commit::LogHeader& theirs = replicas.members[i].header;
    if (!ours.in_use || ours.state.pair != theirs.state.pair ||
        ours.state.term != theirs.state.term || ours.state.stream != theirs.state.stream ||
        theirs.head < ours.tail) {
      fail(ENODATA, "the replica of {} is too far behind; wait until it has been copied again",
           sources.members[i].spec.str());
    }
  }
}

std::uint64_t highest_term(const GroupLogs& logs) {
  std::uint64_t term = 0;
  for (const auto& member : logs.members) term = std::max(term, member.header.state.term);
  return term;
}

void change_role(GroupLogs& logs, SiteRole from, SiteRole to) {
  for (auto& member : logs.members) {
    if (!member.is(from)) continue;
    commit::LogState state = member.header.state;
    state.role = to;
    member.log->set_state(member.header, state);
  }
  logs.refresh();
}

/// True once there is nothing left. The site's own shipper may get there first.
bool ship_rest(GroupLogs::Member& source, GroupLogs::Member& replica) {
  replica.header = replica.log->header();
  // This record guards the appends, so it must not be one that was meant to fence them.
  if (!replica.is(SiteRole::kStandby) || replica.header.state.term != source.header.state.term ||
      replica.header.state.stream != source.header.state.stream) {
    fail(ECANCELED, "someone else has promoted the replica of {} meanwhile; see: specreds status",
         replica.spec.str());
  }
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
  const std::size_t count = sources.members.size();
  if (!sources.any_is(SiteRole::kDeposed)) require_continuation(sources, replicas);
  change_role(sources, SiteRole::kActive, SiteRole::kDeposed);
  replicas.refresh();
  try {
    require_continuation(sources, replicas);
  } catch (const Error& error) {
    if (error.code() == ENODATA && highest_term(replicas) <= highest_term(sources)) {
      change_role(sources, SiteRole::kDeposed, SiteRole::kActive);
    }
    throw;
  }
  const bool shipped = wait_until(kHandOverLimit, [&] {
    bool all = true;
    for (std::size_t i = 0; i < count; ++i)
      all &= ship_rest(sources.members[i], replicas.members[i]);
    return all;
  });
  if (!shipped) {
    fail(ETIMEDOUT,
         "the service is stopped, but the other site has not taken its last writes; "
         "its monitors go on trying");
  }
  promote(replicas);
}

void take_back(GroupLogs& deposed) {
  deposed.refresh();
  change_role(deposed, SiteRole::kActive, SiteRole::kDeposed);
  for (const auto& member : deposed.members) {
    // Only an interrupted call of this leaves a standby that no copy has made.
    const bool taken_back = member.is(SiteRole::kStandby) && member.header.state.copy == 0;
    if (!member.is(SiteRole::kDeposed) && !taken_back) {
      fail(ENODATA, "{} has been overwritten by a copy since that site was active",
           member.spec.str());
    }
  }
  // They all become standbys first, so that the leader finds a whole group to promote.
  for (auto& member : deposed.members) {
    if (!member.is(SiteRole::kDeposed)) continue;
    commit::LogState state = member.header.state;
    state.role = SiteRole::kStandby;
    state.copy = 0;
    state.whole_from = member.header.tail;
    state.stream = random_id();  // It is no prefix of the other site's.
    ++state.term;                // The other site's. The promotion goes past it.
    member.log->set_state(member.header, state);
  }
  deposed.begin_promotion();
}

}  // namespace specreds::site
