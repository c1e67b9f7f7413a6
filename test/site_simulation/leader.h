// Those who move a service: an operator's command, and a site's leader. They drive the real
// decisions as src/site/ and monitor/site_watcher.cc do.
#pragma once

#include "replica/standing.h"
#include "replica/tending.h"
#include "test/site_simulation/world.h"

namespace specreds::site_simulation {

/// Its calls block, and throw Error.
class Mover : public Client {
 public:
  using Client::Client;

 protected:
  Group read(std::size_t site);
  void perform(std::size_t site, const Group& group, const Step& step);
  void promote(std::size_t site, bool force);
  void hand_over(std::size_t from);

 private:
  void drive(const std::function<bool()>& advance);
};

class Command : public Mover {
 public:
  enum class Kind { kFailover, kForcedFailover, kSwitchover };
  Command(World& world, Kind kind, std::size_t to_site);
};

class Leader : public Mover {
 public:
  Leader(World& world, std::size_t site);

  Standing standing();

 private:
  void watch_other();
  void watch_own();
  void keep_primaries();
  bool tend(const Group& group);

  std::vector<OtherSite> other_{world_.members};
  std::vector<Facts> facts_;
  GroupStanding rules_;
  Tending tending_{world_.nonce()};
  std::array<std::uint64_t, kMostMembers> writers_{};
};

}  // namespace specreds::site_simulation
