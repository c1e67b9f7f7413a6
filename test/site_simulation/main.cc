// usage: simulate_sites COUNT [FIRST_SEED]     With a count of 1, it prints the whole schedule.
#include "test/site_simulation/schedule.h"

namespace specreds::site_simulation {
namespace {

struct Finding {
  std::uint64_t seed = 0;
  std::string violation;
};

std::optional<Finding> search(std::uint64_t first, std::uint64_t count, Sabotage sabotage,
                              Counters& counters) {
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    try {
      run_schedule(seed, sabotage, count == 1, counters);
    } catch (const std::exception& violation) {
      fmt::print("seed {}: {}\n", seed, violation.what());
      return Finding{seed, violation.what()};
    }
  }
  return std::nullopt;
}

struct Expectation {
  const char* name;
  Sabotage sabotage;
  const char* words;  ///< Of the violation that it must cause.
};

constexpr std::array<Expectation, 11> kExpectations{{
    {"appends that check no record", Sabotage::kAppendsUnguarded, " write"},
    {"no wait for the old site's lease", Sabotage::kNoLeaseWait, "both sites route"},
    {"a lease that does not run out", Sabotage::kNoLease, "a packet left"},
    {"a writer that ignores claims", Sabotage::kClaimsIgnored, "half of a copy"},
    {"batches that record no causes", Sabotage::kNoCauses, "no cause"},
    {"replies that ignore the group", Sabotage::kRepliesIgnoreGroup, "acknowledged write"},
    {"a copy that overwrites newer writes", Sabotage::kCopyOverwrites, "torn"},
    {"a copy that compares too early", Sabotage::kNoSettling, "torn"},
    {"protection that is not stored", Sabotage::kProtectionNotStored, ""},
    {"no snapshot before a copy", Sabotage::kNoSnapshot, "does not recover"},
    {"a hand-over that ships nothing", Sabotage::kHandOverShipsNothing, "acknowledged write"},
}};

int simulate(std::uint64_t count, std::uint64_t first) {
  constexpr std::uint64_t kEnoughForEveryPath = 10000;
  Counters counters;
  if (const auto finding = search(first, count, Sabotage::kNone, counters)) {
    fmt::print("replay it with: simulate_sites 1 {}\n", finding->seed);
    return 1;
  }
  fmt::print("{} schedules passed\n", count);
  if (count < kEnoughForEveryPath) return 0;

  bool good = true;
  for (const char* path :
       {"promotions", "forced promotions", "rollbacks", "claims withdrawn", "hand-overs",
        "hand-overs taken up by a leader", "hand-overs undone", "whole replicas copied over",
        "copies resumed", "hosts failed over", "sites destroyed"}) {
    fmt::print("{:10} {}\n", counters[path], path);
    good &= counters[path] > 0;
  }
  for (const auto& [name, sabotage, words] : kExpectations) {
    fmt::print("with {}, ", name);
    const auto finding = search(1, 5 * kEnoughForEveryPath, sabotage, counters);
    if (finding && finding->violation.find(words) != std::string::npos) continue;
    fmt::print("that was not caught as it should be\n");
    good = false;
  }
  return good ? 0 : 1;
}

}  // namespace
}  // namespace specreds::site_simulation

int main(int argc, char** argv) {
  if (argc < 2 || argc > 3) {
    fmt::print(stderr, "usage: simulate_sites COUNT [FIRST_SEED]\n");
    return 2;
  }
  return specreds::site_simulation::simulate(std::stoull(argv[1]),
                                             argc > 2 ? std::stoull(argv[2]) : 1);
}
