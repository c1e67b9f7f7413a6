#include "bench/bench.h"

#include <algorithm>
#include <atomic>
#include <future>
#include <numeric>
#include <random>

#include "base/error.h"
#include "base/json.h"
#include "base/output.h"
#include "base/random.h"
#include "base/wait.h"
#include "bench/targets.h"

namespace specreds::bench {
namespace {

constexpr std::uint32_t kBlockBytes = 4096;

struct Layout {
  const char* name;
  std::uint32_t object_bytes;
  std::uint64_t objects;
};

struct Experiment {
  const char* contender;
  const char* operation;  ///< "write" or "read"
  unsigned batch;
  std::uint64_t objects_per_round;
};

/// Microseconds until all of them are done.
double time_batch(Target& target, bool writing, std::span<const std::uint64_t> offsets) {
  std::vector<char> buffer(offsets.size() * kBlockBytes, 'x');
  struct Batch {
    std::atomic<std::size_t> left;
    std::atomic<int> result;
    std::promise<Clock::time_point> finished;
  };
  const auto batch = std::make_shared<Batch>();
  batch->left = offsets.size();
  auto finished = batch->finished.get_future();
  auto done = [batch](int result) {
    if (result < 0) batch->result = result;
    if (--batch->left == 0) batch->finished.set_value(Clock::now());
  };
  const auto start = Clock::now();
  for (std::size_t i = 0; i < offsets.size(); ++i) {
    const auto block = std::span(buffer).subspan(i * kBlockBytes, kBlockBytes);
    writing ? target.write(offsets[i], block, done) : target.read(offsets[i], block, done);
  }
  const auto end = finished.get();
  check(batch->result.load(), "I/O failed");
  return std::chrono::duration<double, std::micro>(end - start).count();
}

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[values.size() / 2] + values[(values.size() - 1) / 2]) / 2;
}

/// Each round touches every chosen object once, on a new child or clone. The two sides take turns
/// batch by batch, and take turns to go first.
Json measure(Scratch& scratch, const Layout& layout, const Experiment& experiment,
             unsigned rounds) {
  std::mt19937_64 random(random_id());
  const bool writing = std::string_view(experiment.operation) == "write";
  const auto plain = scratch.plain();
  std::array<std::vector<double>, 2> all;
  std::vector<double> round_ratios;
  for (unsigned round = 0; round < rounds; ++round) {
    const auto other =
        std::string_view(experiment.contender) == "child" ? scratch.child() : scratch.clone();
    const std::array<Target*, 2> sides{plain.get(), other.get()};
    std::vector<std::uint64_t> offsets(layout.objects);
    std::iota(offsets.begin(), offsets.end(), 0);
    std::shuffle(offsets.begin(), offsets.end(), random);
    for (auto& offset : offsets) {
      offset = offset * layout.object_bytes +
               random() % (layout.object_bytes / kBlockBytes) * kBlockBytes;
    }
    // Opens the connections to the OSDs, by reading objects that come last, if at all.
    for (Target* side : sides) time_batch(*side, false, std::span(offsets).last(32));

    std::array<std::vector<double>, 2> times;
    for (std::size_t first = 0; first < experiment.objects_per_round; first += experiment.batch) {
      check_interrupt();
      for (std::size_t turn = 0; turn < 2; ++turn) {
        const std::size_t side = (turn + round + first / experiment.batch) % 2;
        times[side].push_back(
            time_batch(*sides[side], writing, std::span(offsets).subspan(first, experiment.batch)));
        all[side].push_back(times[side].back());
      }
    }
    round_ratios.push_back(median(times[1]) / median(times[0]));
  }
  return {{"object_size", layout.name},
          {"operation", experiment.operation},
          {"in_flight", experiment.batch},
          {"contender", experiment.contender},
          {"batches", all[0].size()},
          {"plain_us", std::lround(median(all[0]))},
          {"contender_us", std::lround(median(all[1]))},
          {"ratio", median(all[1]) / median(all[0])},
          {"least_round_ratio", *std::min_element(round_ratios.begin(), round_ratios.end())},
          {"most_round_ratio", *std::max_element(round_ratios.begin(), round_ratios.end())}};
}

std::string as_table(const Json& results) {
  std::vector<std::vector<std::string>> rows{
      {"OBJECTS", "4 KiB", "IN FLIGHT", "ON", "BATCHES", "PLAIN us", "IT us", "RATIO", "BY ROUND"}};
  for (const Json& row : results) {
    rows.push_back({row["object_size"], row["operation"], to_text(row["in_flight"]),
                    row["contender"], to_text(row["batches"]), to_text(row["plain_us"]),
                    to_text(row["contender_us"]), fmt::format("{:.2f}", row["ratio"].get<double>()),
                    fmt::format("{:.2f}-{:.2f}", row["least_round_ratio"].get<double>(),
                                row["most_round_ratio"].get<double>())});
  }
  return table(rows);
}

}  // namespace

int run(const CephArguments& ceph, const Options& options) {
  constexpr std::array kLayouts{Layout{"4 MiB", 4U << 20, 256}, Layout{"64 KiB", 64U << 10, 1024}};
  constexpr std::array kExperiments{
      Experiment{"child", "write", 1, 224}, Experiment{"child", "write", 32, 224},
      Experiment{"child", "read", 1, 224},  Experiment{"child", "read", 32, 224},
      Experiment{"clone", "write", 1, 16},  Experiment{"clone", "write", 32, 32}};
  catch_interrupts();
  const Cluster cluster(ceph, Cluster::kNoTimeout);
  ProgressBar progress("Measuring", true);
  Json results = Json::array();
  for (const Layout& layout : kLayouts) {
    progress.update(results.size(), kLayouts.size() * kExperiments.size());
    Scratch scratch(cluster, options.pool, layout.object_bytes, layout.objects);
    for (const Experiment& experiment : kExperiments) {
      results.push_back(measure(scratch, layout, experiment, options.rounds));
      progress.update(results.size(), kLayouts.size() * kExperiments.size());
    }
  }
  progress.finish();
  fmt::print("{}", options.json ? to_text({{"results", results}}) + "\n" : as_table(results));
  return 0;
}

}  // namespace specreds::bench
