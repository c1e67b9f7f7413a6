#include "test/site_simulation/world.h"

#include "replica/cut.h"
#include "replica/promotion.h"

namespace specreds::site_simulation {
namespace {

constexpr auto kTimeout = 1500ms;

CommitMode pick_mode(Scheduler& random, std::size_t members) {
  constexpr std::array kModes{CommitMode::kRemotePipelined, CommitMode::kRemoteSync,
                              CommitMode::kRemoteAsync};
  return kModes.at(members > 1 ? 0 : random.below(kModes.size()));
}

}  // namespace

World::World(std::uint64_t seed, Sabotage fault, bool traces, Counters& counts)
    : Scheduler(seed),
      sabotage(fault),
      members(chance(50)   ? 1
              : chance(75) ? 2
                           : 3),
      mode(pick_mode(*this, members)),
      patience(chance(40) ? std::optional(1000ms) : std::nullopt),
      traces_(traces),
      counters_(counts) {}

World::~World() {
  for (const auto& client : clients) client->end();
}

void World::note(std::string_view event) {
  ++counters_[event];
  trace("{}", event);
}

Group World::group_at(std::size_t site) const {
  Group group;
  for (std::size_t i = 0; i < members; ++i) {
    const Image& image = sites[site].images[i];
    group.push_back({name_of(i), image.log, *image.ring});
  }
  return group;
}

int World::perform(const Client& from, std::size_t site, std::size_t member,
                   const Operation& operation) {
  if (!operation) return 0;
  Image& image = sites[site].images[member];
  const LogHeader before = image.log;
  const int result = operation(image);
  const LogHeader& log = image.log;
  if (traces_ &&
      std::tie(log.state, log.tail, log.head) != std::tie(before.state, before.tail, before.head)) {
    trace("{}: {} at site {} [{}, {}) {}", from.name, name_of(member), site, log.tail / 4096,
          log.head / 4096, log.state == before.state ? "" : log.state.encode());
  }
  if (log.state != before.state) on_record(from, site, member, before.state);
  return result;
}

void World::on_record(const Client& from, std::size_t site, std::size_t member,
                      const LogState& before) {
  const LogState& state = sites[site].images[member].log.state;
  if (state.role == SiteRole::kPromoting &&
      is_planned_.emplace(state.term, from.hands_over).second) {
    note(state.forced ? "forced promotions" : from.hands_over ? "hand-overs" : "promotions");
  }
  if (state.role == SiteRole::kPromoting && !state.forced && !state.whole_from) {
    throw Violation("half of a copy is being promoted");
  }
  if (state.forced) history.excuse();
  if (state.leaving && !before.leaving) note("whole replicas copied over");
  if (before.claim != 0 && state.claim == 0 && state.role != SiteRole::kPromoting) {
    note("claims withdrawn");
  }
  if (before.role == SiteRole::kDeposed && state.role == SiteRole::kActive) {
    note("hand-overs undone");
  }
  if (before.role == SiteRole::kPromoting && state.role == SiteRole::kActive &&
      (state.term > history.term() || history.is_excused())) {
    std::vector<Content> disks;
    for (std::size_t i = 0; i < members; ++i) {
      disks.push_back(sites[site].images[i].content_at(sites[site].images[i].log.head));
    }
    history.on_activated(disks, state.term, is_planned_.at(state.term));
  }
  check_replicas(site);
}

std::string World::check_replicas(std::size_t site) {
  const Group group = group_at(site);
  if (!any_is(group, SiteRole::kStandby) || any_is(group, SiteRole::kPromoting)) return "none";
  std::string objection = objection_to(group);
  if (!objection.empty()) return objection;
  sites[site].was_whole = true;
  const auto cut = consistent_cut(group);
  std::vector<Content> disks;
  for (std::size_t i = 0; i < members; ++i) {
    disks.push_back(sites[site].images[i].content_at(cut[i]));
  }
  history.check_promotion(disks, false);
  return "";
}

void World::on_routing(std::uint64_t term) {
  if (term < routed_term_ && !history.is_excused()) throw Violation("both sites route clients");
  routed_term_ = std::max(routed_term_, term);
}

void World::on_packet(std::uint64_t term) const {
  if (term < routed_term_ && is_lossless() && !history.is_excused()) {
    throw Violation("a packet left the old site while the new one serves");
  }
}

Client::Client(World& world, std::size_t site, const char* kind)
    : Process(world),
      home(site),
      name(kind + std::to_string(world.clients.size())),
      world_(world),
      delay_(world.between(2ms, 80ms)) {}

void Client::send(std::size_t site, std::size_t member, Operation operation, Answer answer) {
  transmit(site, member, false, std::move(operation), std::move(answer));
}

void Client::send_as(std::uint64_t writer, std::size_t member, Operation operation, Answer answer) {
  auto unless_fenced = [writer, operation = std::move(operation)](Image& image) {
    return image.writer != writer ? -ESHUTDOWN : operation ? operation(image) : 0;
  };
  transmit(home, member, true, unless_fenced, std::move(answer));
}

void Client::transmit(std::size_t site, std::size_t member, bool is_writer, Operation operation,
                      Answer answer) {
  const Duration delay = site == home ? delay_ / 8 : delay_;
  Fate fate = Fate::kUsual;
  Time arrival = std::max(now() + world_.between(delay / 2, delay), last_arrival_[site]);
  if (world_.chance(world_.trouble_percent)) {
    // Ceph repeats a writer's request by itself, so that is only slow, or reported as fenced.
    fate = static_cast<Fate>(is_writer ? 2 * world_.below(2) : world_.below(5));
    if (fate == Fate::kUsual) arrival += world_.between(0ms, kTimeout);
  }
  Time late = arrival + world_.between(kTimeout, 8s);
  if (site != home && home != kAnywhere && now() < world_.cut_until[home]) {
    fate = world_.chance(20) ? Fate::kLate : Fate::kLost;
    late = world_.cut_until[home];
  }
  if (fate == Fate::kUsual) last_arrival_[site] = arrival;

  Site& target = world_.sites[site];
  auto land = [=, this, &target, cluster = target.cluster, operation = std::move(operation)] {
    if (!target.is_up || target.cluster != cluster) return -ETIMEDOUT;
    if (!is_writer && leader_ != 0 && site == home && target.leader != leader_) return -ESHUTDOWN;
    return world_.perform(*this, site, member, operation);
  };
  if (fate == Fate::kLate || fate == Fate::kRepeated) world_.at(late, nullptr, land);
  world_.at(arrival, nullptr,
            [=, this, &target, land = std::move(land), answer = std::move(answer)]() mutable {
              int result = fate == Fate::kLost || fate == Fate::kLate ? -ETIMEDOUT : land();
              if (fate == Fate::kUnanswered) result = is_writer ? -ESHUTDOWN : -ETIMEDOUT;
              Time back = now() + kTimeout;
              if (result != -ETIMEDOUT) {
                back = last_answer_[site] = std::max(now() + delay / 2, last_answer_[site]);
              }
              world_.at(back, this,
                        [result, after = target.images[member], answer = std::move(answer)] {
                          answer(result, after);
                        });
            });
}

Image Client::await(const std::function<void(Answer)>& begin) {
  struct {
    std::optional<Image> image;
    int result = 0;
    Task wake;
  } outcome{.wake = waker()};
  begin([&outcome](int result, const Image& after) {
    outcome.result = result;
    outcome.image = after;
    std::exchange(outcome.wake, {})();
  });
  block();
  if (outcome.result < 0) throw Error(-outcome.result, "a request failed");
  return std::move(*outcome.image);
}

Image Client::call(std::size_t site, std::size_t member, Operation operation) {
  return await([&](Answer answer) { send(site, member, std::move(operation), std::move(answer)); });
}

Image Client::call_as(std::uint64_t writer, std::size_t member, Operation operation) {
  return await(
      [&](Answer answer) { send_as(writer, member, std::move(operation), std::move(answer)); });
}

void Client::apply_as(std::uint64_t writer, std::size_t member, const BatchList& batches,
                      bool copies) {
  for (std::uint64_t cells = world_.chance(30) ? world_.nonce() >> 1 : ~0U;; cells = ~0U) {
    call_as(writer, member, [batches, copies, cells](Image& image) {
      apply(image.content, batches, copies, cells);
      return 0;
    });
    if (cells == ~0U) return;
  }
}

}  // namespace specreds::site_simulation
