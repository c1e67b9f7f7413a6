// A busy disk's throughput while it folds, and afterwards.
#include <random>

#include "base/random.h"
#include "bench/load.h"
#include "bench/measures.h"
#include "bench/scratch.h"

namespace specreds::bench {
namespace {

constexpr std::uint64_t kImageBytes = 128 * kMiB;
constexpr unsigned kWritesByTheChild = 1024;
constexpr auto kAfterwards = 8s;

double rate(const std::vector<Clock::time_point>& times, Clock::time_point from,
            Clock::time_point to) {
  const auto count = std::lower_bound(times.begin(), times.end(), to) -
                     std::lower_bound(times.begin(), times.end(), from);
  return 1000 * static_cast<double>(count) / milliseconds(to - from);
}

}  // namespace

void measure_fold(Session& session) {
  const unsigned rounds = std::min(session.rounds, 5U);
  Steps steps("Throughput while folding", rounds);
  std::mt19937_64 random(random_id());
  Scratch image(session, kImageBytes);
  image.fill();
  Samples during;
  Samples after;
  Samples seconds;
  for (unsigned round = 0; round < rounds; ++round, steps.next()) {
    const std::uint64_t generation = image.new_child();
    Target child(session.cluster, image.spec(), Side::kChild);
    std::vector<std::uint64_t> offsets(kWritesByTheChild);
    for (auto& offset : offsets) offset = random() % (kImageBytes / (8 * kKiB)) * 8 * kKiB;
    child.time_batch(true, offsets, 8 * kKiB);

    Load load(child, kImageBytes, 8);
    load.wait_for(100);
    image.control().collapse(generation, true);
    const auto promoted = Clock::now();
    // Seldom, because asking costs something too.
    while (!image.control().state().unfolded.empty()) {
      check_interrupt();
      std::this_thread::sleep_for(250ms);
    }
    const auto folded = Clock::now();
    std::this_thread::sleep_for(kAfterwards);
    const auto times = load.stop();
    during.push_back(rate(times, promoted, folded));
    after.push_back(rate(times, folded, folded + kAfterwards));
    seconds.push_back(milliseconds(folded - promoted) / 1000);
    for (auto at = promoted; round == 0 && at + 1s < folded + kAfterwards; at += 1s) {
      session.report.draw("fold", {"Random 4 KiB writes after a promotion", "seconds", "IOPS"},
                          at < folded ? "folding" : "folded", milliseconds(at - promoted) / 1000,
                          {rate(times, at, at + 1s)});
    }
  }
  const char* situation = "8 writes in flight";
  session.report.add({"fold", situation, "folding", "IOPS"}, during, after);
  session.report.add({"fold", situation, "folded", "IOPS"}, after);
  session.report.add({"fold", situation, "its length", "s"}, seconds);
}

}  // namespace specreds::bench
