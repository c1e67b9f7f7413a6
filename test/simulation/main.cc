// usage: simulate COUNT [FIRST_SEED]     With a count of 1, it prints the whole schedule.
#include <fmt/core.h>

#include "test/simulation/schedule.h"

namespace specreds::simulation {
namespace {

/// Returns the first seed that fails.
std::optional<std::uint64_t> search(std::uint64_t first, std::uint64_t count, Sabotage sabotage,
                                    Counters& counters) {
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    try {
      run_schedule(seed, sabotage, count == 1, counters);
    } catch (const Violation& violation) {
      fmt::print("seed {}: {}\n", seed, violation.what());
      return seed;
    }
  }
  return std::nullopt;
}

int simulate(std::uint64_t count, std::uint64_t first) {
  constexpr std::uint64_t kEnoughForEveryPath = 5000;
  Counters counters;
  if (const auto seed = search(first, count, Sabotage::kNone, counters)) {
    fmt::print("replay it with: simulate 1 {}\n", *seed);
    return 1;
  }
  fmt::print("{} schedules passed\n", count);
  if (count < kEnoughForEveryPath) return 0;

  bool good = true;
  for (const char* path : {"failover",
                           "failover (final)",
                           "false_alarm",
                           "aborted",
                           "restart",
                           "switchover",
                           "stacked on a fold",
                           "killed by their own host",
                           "requests of a stale leader",
                           "failed_start",
                           "repairs",
                           "cuts given up",
                           "starts given up",
                           "harmless faults",
                           "lone hosts left",
                           "links lost by all",
                           "chases ended",
                           "failover (early)",
                           "false_alarm (early)",
                           "wrong guesses"}) {
    fmt::print("{:10} {}\n", counters[path], path);
    good &= counters[path] > 0;
  }
  for (const auto& [name, sabotage] :
       {std::pair{"no fence", Sabotage::kNoFence},
        {"no dirty bit", Sabotage::kNoDirtyBit},
        {"no check of the size", Sabotage::kNoSizeCheck},
        {"a guess that is not checked", Sabotage::kUncheckedGuess},
        {"writes that stay in memory after the release", Sabotage::kNoDrain},
        {"routing before the cut", Sabotage::kRouteBeforeCut},
        {"clients that are left waiting", Sabotage::kNoReadmission},
        {"no second opinion", Sabotage::kNoSecondOpinion},
        {"no test of Ceph", Sabotage::kNoCephTest},
        {"an empty status", Sabotage::kNoStatus},
        {"a disk that hides the other site's silence", Sabotage::kNoSilence},
        {"drivers that are slow to miss the other site", Sabotage::kStaleReach}}) {
    fmt::print("with {}, ", name);
    if (search(first, kEnoughForEveryPath, sabotage, counters)) continue;
    fmt::print("nothing was caught\n");
    good = false;
  }
  return good ? 0 : 1;
}

}  // namespace
}  // namespace specreds::simulation

int main(int argc, char** argv) {
  if (argc < 2 || argc > 3) {
    fmt::print(stderr, "usage: simulate COUNT [FIRST_SEED]\n");
    return 2;
  }
  return specreds::simulation::simulate(std::stoull(argv[1]), argc > 2 ? std::stoull(argv[2]) : 1);
}
