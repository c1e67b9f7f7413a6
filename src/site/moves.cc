#include "site/moves.h"

#include "base/error.h"
#include "base/random.h"
#include "base/wait.h"
#include "commit/in_flight.h"
#include "commit/replica_image.h"
#include "replica/promotion.h"

namespace specreds::site {
namespace {

constexpr auto kMoveLimit = 60s;
constexpr std::size_t kMaxHandOverAppends = 16;

/// False if it did not end in time. Whoever else changes the logs only causes another look.
bool drive(const std::function<Step()>& decide, const std::function<void(const Step&)>& perform) {
  for (const auto deadline = Clock::now() + kMoveLimit; Clock::now() < deadline;) {
    Step step;
    try {
      step = decide();
      if (step.kind == Step::Kind::kDone) return true;
      perform(step);
    } catch (const Error& error) {
      if (error.code() != ECANCELED || step.kind == Step::Kind::kRefuse) throw;
    }
  }
  return false;
}

/// The site's own shipper may get there first.
void ship_rest(GroupLogs& sources, GroupLogs& replicas, std::size_t member) {
  const LogHeader& replica = replicas.members[member].header;
  sources.read_backlog(member);
  commit::InFlight appends;
  bool has_sent = false;
  for (const auto& batch : sources.members[member].backlog) {
    if (batch->start < replica.head) continue;
    if (batch->end() > replica.tail + kLogBytes) break;
    replicas.log(member).append(replica, batch->start, batch->bytes, std::nullopt, appends.add());
    has_sent = true;
    if (appends.wait_for_fewer_than(kMaxHandOverAppends) < 0) break;
  }
  check(appends.wait_for_fewer_than(1), "cannot ship the last writes");
  if (!has_sent) std::this_thread::sleep_for(50ms);  // Its leader has to make room.
}

}  // namespace

void promote(GroupLogs& replicas, bool force) {
  Promotion promotion(force, random_id());
  auto decide = [&] {
    replicas.refresh();
    for (std::size_t i = 0; force && i < replicas.members.size(); ++i) {
      Member& member = replicas.members[i];
      if (!member.header.is_replica() || member.header.state.whole_from) continue;
      member.found_snapshot = commit::find_last_whole(replicas.log(i));
    }
    return promotion.next(replicas.members);
  };
  if (!drive(decide, [&](const Step& step) { replicas.perform(step); })) {
    fail(ETIMEDOUT, "the replica keeps changing, so it has not been promoted");
  }
}

void hand_over(GroupLogs& sources, GroupLogs& replicas) {
  HandOver handing_over(random_id());
  auto decide = [&] {
    sources.refresh_headers();
    replicas.refresh();
    return handing_over.next(sources.members, replicas.members);
  };
  auto perform = [&](const Step& step) {
    if (step.kind == Step::Kind::kShip) return ship_rest(sources, replicas, step.member);
    (step.at_source ? sources : replicas).perform(step);
  };
  if (!drive(decide, perform)) {
    fail(ETIMEDOUT,
         "the service is stopped, but the other site has not taken its last writes; "
         "its monitors go on trying");
  }
}

}  // namespace specreds::site
