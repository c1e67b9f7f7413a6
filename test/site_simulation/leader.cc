#include "test/site_simulation/leader.h"

#include "replica/promotion.h"
#include "test/site_simulation/writer.h"

namespace specreds::site_simulation {
namespace {

constexpr auto kMoveLimit = 15s;
constexpr auto kHandOverGrace = 3s;

}  // namespace

Group Mover::read(std::size_t site) {
  Group group(world_.members);
  for (std::size_t i = group.size(); i-- > 0;) {
    const Image image = call(site, i);
    group[i] = {World::name_of(i), image.header(), *image.ring, image.snapshot};
  }
  return group;
}

void Mover::perform(std::size_t site, const Group& group, const Step& step) {
  if (step.kind == Step::Kind::kRefuse) throw Error(step.code, step.reason);
  call(site, step.member, [seen = group[step.member].header, step](Image& image) {
    return step.kind == Step::Kind::kSetState
               ? image.set_state(seen.state, step.state)
               : image.rewrite(seen, step.state, step.position, step.position);
  });
}

void Mover::drive(const std::function<bool()>& advance) {
  for (const Time deadline = now() + kMoveLimit; now() < deadline;) {
    try {
      if (!advance()) return;
    } catch (const Error& error) {
      if (error.code() != ECANCELED || error.what() != std::string_view("a request failed")) throw;
    }
  }
}

void Mover::promote(std::size_t site, bool force) {
  Promotion promotion(force, world_.nonce());
  drive([&] {
    const Group replicas = read(site);
    const Step step = promotion.next(replicas);
    if (step.kind != Step::Kind::kDone) perform(site, replicas, step);
    return step.kind != Step::Kind::kDone;
  });
}

void Mover::hand_over(std::size_t from) {
  hands_over = true;
  if (world_.sabotage == Sabotage::kHandOverShipsNothing) return promote(1 - from, false);
  HandOver handing_over(world_.nonce());
  drive([&] {
    const Group sources = read(from);
    const Group replicas = read(1 - from);
    const Step step = handing_over.next(sources, replicas);
    if (step.kind == Step::Kind::kDone) return false;
    if (step.kind != Step::Kind::kShip) {
      perform(step.at_source ? from : 1 - from, step.at_source ? sources : replicas, step);
      return true;
    }
    const LogHeader& replica = replicas[step.member].header;
    for (const auto& batch : sources[step.member].backlog) {
      if (batch->start < replica.head) continue;
      call(1 - from, step.member, [seen = replica.state, batch](Image& image) {
        return image.append(seen, {batch}, std::nullopt);
      });
    }
    return true;
  });
}

Command::Command(World& world, Kind kind, std::size_t to_site)
    : Mover(world, kAnywhere, "command ") {
  world.trace("{}: of kind {}, to site {}", name, static_cast<int>(kind), to_site);
  spawn([=, this] {
    try {
      const Group target = read(to_site);
      const bool is_forced = kind == Kind::kForcedFailover;
      const bool is_fit =
          any_is(target, SiteRole::kDeposed)
              ? is_forced
              : any_is(target, SiteRole::kStandby) || any_is(target, SiteRole::kPromoting);
      if (is_fit && kind == Kind::kSwitchover) hand_over(1 - to_site);
      if (is_fit && kind != Kind::kSwitchover) promote(to_site, is_forced);
    } catch (const Error& error) {
      world_.trace("{}: {}", name, error.what());
    }
    kill();
  });
}

Leader::Leader(World& world, std::size_t site) : Mover(world, site, "leader ") {
  world.sites[site].leader = leader_ = world.nonce();
  spawn([this] { watch_other(); });
  spawn([this] { watch_own(); });
}

Standing Leader::standing() {
  Standing standing = rules_.review(facts_, now());
  if (world_.sabotage == Sabotage::kNoLeaseWait && standing.duty == Duty::kActive) {
    standing.routing = standing_of(facts_[0], now()).routing;
  }
  if (standing.routing == Routing::kAllowed) world_.on_routing(standing.term);
  return standing;
}

void Leader::watch_other() {
  for (Time hand_over_due = now() + kHandOverGrace;; sleep(world_.between(200ms, 1500ms))) {
    const Time asked = now();
    try {
      const Group group = read(away());
      for (std::size_t i = 0; i < group.size(); ++i) other_[i] = {true, asked, group[i].header};
      bool unfinished = false;
      for (std::size_t i = 0; i < facts_.size(); ++i) {
        unfinished |= is_unfinished_hand_over(facts_[i].own, group[i].header);
      }
      if (!unfinished) hand_over_due = now() + kHandOverGrace;
      if (now() >= hand_over_due) {
        world_.note("hand-overs taken up by a leader");
        hand_over(home);
      }
    } catch (const Error&) {
      for (OtherSite& seen : other_) seen.asked = true;
    }
  }
}

void Leader::watch_own() {
  while (world_.sites[home].leader == leader_ || world_.chance(75)) {
    bool is_busy = false;
    try {
      std::vector<Facts> fresh;
      for (const OtherSite& seen : other_) {
        fresh.push_back({home == 0, !world_.is_lossless(), {}, seen, now()});
      }
      Group group = read(home);
      for (std::size_t i = 0; i < fresh.size(); ++i) {
        fresh[i].own = group[i].header;
        group[i].superseded = is_superseded(fresh[i]);
      }
      facts_ = fresh;
      keep_primaries();
      is_busy = tend(group);
    } catch (const Error& error) {
      world_.trace("{}: {}", name, error.what());
      if (error.code() == ESHUTDOWN) writers_ = {};
    }
    if (!is_busy) sleep(world_.between(200ms, 1000ms));
    standing();
  }
  kill();
}

void Leader::keep_primaries() {
  const Duty duty = standing().duty;
  if (world_.sites[home].leader != leader_) return;
  for (std::size_t i = 0; i < world_.members; ++i) {
    Writer*& primary = world_.sites[home].primaries[i];
    const bool runs = primary != nullptr && primary->is_alive();
    if (duty == Duty::kActive && !runs) primary = &world_.start<Writer>(home, i);
    // Its host may be out of reach.
    if (duty == Duty::kStandby && runs && world_.chance(50)) primary->kill();
  }
}

bool Leader::tend(const Group& group) {
  bool opened = false;
  for (std::size_t i = 0; i < group.size(); ++i) {
    if (!needs_writer(group[i])) writers_[i] = 0;
    if (!needs_writer(group[i]) || writers_[i] != 0) continue;
    const std::uint64_t id = world_.nonce();
    call(home, i, [id](Image& image) {
      image.writer = id;
      return 0;
    });
    writers_[i] = id;
    opened = true;
  }
  if (opened) return true;

  const Step step = tending_.next(group, now());
  const Member& member = group[step.member];
  if (step.kind == Step::Kind::kDone) return false;
  if (step.kind == Step::Kind::kApply) {
    BatchList part = member.backlog;
    std::erase_if(part, [&](const auto& batch) { return batch->end() > step.position; });
    apply_as(writers_[step.member], step.member, part, true);
    call(home, step.member, [seen = member.header, to = step.position](Image& image) {
      return image.trim(seen.state, seen.tail, to);
    });
  } else if (step.kind == Step::Kind::kRollBack) {
    world_.note("rollbacks");
    const std::uint64_t snapshot = step.state.snapshot.value();
    // This request has no guard. It is the leader's own, and ends with its fence or its answer.
    const std::uint64_t id = std::exchange(writers_[step.member], 0);
    call_as(id, step.member, [snapshot](Image& image) {
      if (snapshot == 0 || image.snapshot != snapshot) return -ENODATA;
      image.content = image.snapshot_content;
      return 0;
    });
    perform(home, group, step);
    call(home, step.member, [snapshot](Image& image) { return image.drop_snapshot(snapshot); });
  } else {
    if (step.state.role == SiteRole::kActive) writers_[step.member] = 0;
    perform(home, group, step);
  }
  return true;
}

}  // namespace specreds::site_simulation
