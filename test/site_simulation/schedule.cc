#include "test/site_simulation/schedule.h"

#include "test/site_simulation/leader.h"
#include "test/site_simulation/writer.h"

namespace specreds::site_simulation {
namespace {

constexpr auto kRecoveryLimit = 90s;

class Schedule {
 public:
  explicit Schedule(World& world) : world_(world) {}

  void run() {
    world_.trace("{} members, {}, {}", world_.members, name_of(world_.mode),
                 world_.patience ? "with unprotected_after" : "waiting for ever");
    // A disk has data before it has a log.
    for (std::size_t i = 0; i < world_.members; ++i) write_directly(0, i, 4);
    for (std::size_t site = 0; site < 2; ++site) replace_leader(site);
    world_.run_for(world_.between(0s, 5s));
    world_.trouble_percent = world_.chance(30) ? 0 : 1 + static_cast<unsigned>(world_.below(8));
    for (auto faults = 1 + world_.below(8); faults > 0; --faults) {
      inject_fault();
      world_.run_for(world_.between(0ms, world_.chance(50) ? 300ms : 4s));
    }
    world_.trouble_percent = 0;
    recover();
  }

 private:
  void write_directly(std::size_t site, std::size_t member, std::size_t count) {
    History& history = world_.history;
    Image& image = world_.sites[site].images[member];
    for (WriteId last = history.identify(image.content, "an image"); count > 0; --count) {
      const std::size_t cell = world_.below(kCells);
      const WriteId write = image.content[cell] = history.add(last, cell, image.log.state.term, {});
      history.on_write(member, std::exchange(last, write), write);
    }
  }

  void replace_leader(std::size_t site) { leaders_[site] = &world_.start<Leader>(site); }

  /// The site that an operator would take for the standby.
  [[nodiscard]] std::size_t standby() const {
    return world_.sites[1].images[0].log.is(SiteRole::kActive) &&
                   world_.sites[1].images[0].log.state.term >= world_.history.term()
               ? 0
               : 1;
  }

  void inject_fault() {
    const std::size_t site = world_.below(2);
    const std::size_t member = world_.below(world_.members);
    const std::size_t active = 1 - standby();
    switch (world_.below(11)) {
      case 0:
        return fail_host(active, member);
      case 1:
      case 2:
        return cut(site);
      case 3:
        world_.note("leaders replaced");
        if (world_.chance(50)) leaders_[site]->freeze(world_.between(0s, 5s));
        if (world_.sites[site].is_up) replace_leader(site);
        return;
      case 4:
        world_.note("processes frozen");
        return world_.clients[world_.below(world_.clients.size())]->freeze(world_.between(0s, 5s));
      case 5:
      case 6:
        return command(Command::Kind::kFailover, world_.chance(85) ? standby() : site);
      case 7:
      case 8:
        return command(Command::Kind::kSwitchover, world_.chance(85) ? standby() : site);
      case 9:
        return destroy(world_.chance(70) ? active : site);
      default:
        end_log(active, member);
        if (world_.chance(60)) return;
        // So that a promotion meets the start of a copy.
        world_.run_for(world_.between(0ms, 1s));
        return command(Command::Kind::kFailover, standby());
    }
  }

  void fail_host(std::size_t site, std::size_t member) {
    Writer*& primary = world_.sites[site].primaries[member];
    if (primary == nullptr || !primary->is_alive()) return;
    world_.note("hosts failed over");
    if (world_.chance(40)) primary->kill();
    primary->freeze(world_.between(0s, world_.chance(50) ? 0s : 6s));
    primary = &world_.start<Writer>(site, member);
  }

  void cut(std::size_t site) {
    world_.note("links cut");
    world_.cut_until[site] = world_.now() + world_.between(0s, 9s);
    if (world_.chance(60)) world_.cut_until[1 - site] = world_.cut_until[site];
  }

  /// Its operator may interrupt it, or suspend it.
  void command(Command::Kind kind, std::size_t to_site) {
    Command& process = world_.start<Command>(kind, to_site);
    if (world_.chance(50)) return;
    world_.at(world_.now() + world_.between(0ms, 1s), nullptr, [this, &process] {
      if (world_.chance(50)) return process.kill();
      process.freeze(world_.between(0s, 6s));
    });
  }

  /// Not if the other site has never had the data.
  void destroy(std::size_t site) {
    if (world_.lost_a_site || (site == 0 && !world_.sites[1].was_whole)) return;
    world_.note("sites destroyed");
    world_.trace("site {} is gone", site);
    world_.lost_a_site = true;
    destroyed_ = site;
    // What a promoted site has served is lost with it, until it has copied back.
    for (std::size_t i = 0; i < world_.members; ++i) {
      const LogHeader& lost = world_.sites[site].images[i].log;
      if (lost.state.term > world_.sites[1 - site].images[i].log.state.term) {
        world_.history.excuse();
      }
    }
    for (const auto& client : world_.clients) {
      if (client->home == site) client->kill();
    }
    world_.sites[site] = {.is_up = false, .cluster = 2};
    if (world_.chance(50)) command(Command::Kind::kForcedFailover, 1 - site);
  }

  /// What `specreds tidy` and a stock client do between two primaries. It takes a new copy.
  void end_log(std::size_t site, std::size_t member) {
    Image& image = world_.sites[site].images[member];
    if (world_.is_lossless() || !image.log.is(SiteRole::kActive) || !image.log.in_use) return;
    world_.note("logs ended");
    if (Writer* primary = world_.sites[site].primaries[member]) primary->kill();
    image.writer = 0;
    image.content = image.content_at(image.log.head);
    image.trim(image.log.state, image.log.tail, image.log.head);
    image.log.in_use = false;
    write_directly(site, member, 1);
  }

  bool is_well(std::size_t site, Time since) {
    if (leaders_[site]->standing().routing != Routing::kAllowed) return false;
    const auto& primaries = world_.sites[site].primaries;
    return std::all_of(primaries.begin(), primaries.begin() + world_.members,
                       [&](Writer* one) { return one != nullptr && one->is_well_since(since); }) &&
           world_.check_replicas(1 - site).empty();
  }

  /// The operator moves the service to the site that is left, and then builds the other anew.
  void replace_site(std::size_t lost) {
    for (const auto& client : world_.clients) {
      if (client->is_alive() && client->home == Client::kAnywhere) return;
    }
    const Group left = world_.group_at(1 - lost);
    const bool serves = std::all_of(left.begin(), left.end(), [](const Member& one) {
      return one.header.state.role == SiteRole::kActive;
    });
    // A deposed member's primary may have begun a copy to the new site before it was stopped.
    const Group built = world_.group_at(lost);
    const bool is_empty = std::any_of(built.begin(), built.end(),
                                      [](const Member& one) { return !one.header.exists(); });
    if (!serves && is_empty) {
      world_.start<Command>(Command::Kind::kForcedFailover, 1 - lost);
    } else if (!std::exchange(world_.sites[lost].is_up, true)) {
      replace_leader(lost);
    }
  }

  /// Only the loss of a site may need an operator.
  void recover() {
    const Time began = world_.now();
    while (world_.now() < began + kRecoveryLimit) {
      if (destroyed_) replace_site(*destroyed_);
      world_.run_for(500ms);
      if (is_well(0, began) || is_well(1, began)) return;
    }
    throw Violation("the service does not recover");
  }

  World& world_;
  std::array<Leader*, 2> leaders_{};
  std::optional<std::size_t> destroyed_;
};

}  // namespace

void run_schedule(std::uint64_t seed, Sabotage sabotage, bool trace, Counters& counters) {
  World world(seed, sabotage, trace, counters);
  Schedule(world).run();
}

}  // namespace specreds::site_simulation
