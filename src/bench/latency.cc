// First-touch latency: the child, the parent and `rbd clone`, each against plain RBD.
#include <numeric>
#include <random>

#include "base/error.h"
#include "base/random.h"
#include "bench/measures.h"
#include "bench/scratch.h"

namespace specreds::bench {
namespace {

constexpr std::size_t kObjects = 256;
/// These are only read, to open the connections to the OSDs.
constexpr std::size_t kWarmUpObjects = 32;
/// A clone's first write copies a whole object, so it gets fewer of both.
constexpr std::size_t kCloneBatches = 8;
constexpr unsigned kCloneRounds = 2;

enum class Access { kWrite, kWriteOneObject, kRead, kReadWritten, kWriteAgain };

struct Experiment {
  Access access = Access::kWrite;
  std::uint32_t bytes = kBlockBytes;
  unsigned batch = 1;
  std::vector<std::string> contenders{"child", "clone"};

  [[nodiscard]] bool writes() const {
    return access != Access::kRead && access != Access::kReadWritten;
  }
  [[nodiscard]] const char* name() const {
    return std::array{"first write", "first write, one object", "read", "read of written data",
                      "later write"}
        .at(static_cast<std::size_t>(access));
  }
};

std::vector<Experiment> experiments_for(const ObjectSize& size) {
  std::vector<Experiment> all;
  for (const unsigned batch : {1, 2, 4, 8, 16, 32}) all.push_back({.batch = batch});
  for (const std::uint32_t bytes : {16U << 10, 64U << 10, 256U << 10}) {
    if (bytes <= size.bytes) all.push_back({.bytes = bytes});
  }
  all.push_back({Access::kWriteOneObject, kBlockBytes, std::min(size.bytes / kBlockBytes, 32U)});
  for (const unsigned batch : {1, 32}) {
    all.push_back({Access::kRead, kBlockBytes, batch, {"child", "parent"}});
    all.push_back({Access::kReadWritten, kBlockBytes, batch, {"child"}});
    all.push_back({Access::kWriteAgain, kBlockBytes, batch, {"parent"}});
  }
  all.push_back({Access::kWrite, kBlockBytes, 1, {"parent"}});
  return all;
}

class Arena {
 public:
  Arena(Session& session, const ObjectSize& size)
      : session_(session),
        size_(size),
        plain_(session, kObjects * size.bytes, size.bytes),
        other_(session, kObjects * size.bytes, size.bytes) {
    plain_.fill();
    other_.fill();
  }

  void measure(const Experiment& experiment, const std::string& contender) {
    Samples plain;
    Samples other;
    const unsigned rounds = std::min(session_.rounds, contender == "clone" ? kCloneRounds : ~0U);
    for (unsigned round = 0; round < rounds; ++round) {
      const auto medians = play_round(experiment, contender, round);
      plain.push_back(medians[0]);
      other.push_back(medians[1]);
    }
    const std::string situation = fmt::format("{}, {} KiB, {} in flight", size_.name,
                                              experiment.bytes / kKiB, experiment.batch);
    session_.report.add({experiment.name(), situation, contender, "ms"}, other, plain);
    if (experiment.access != Access::kWrite || contender == "parent") return;
    if (contender == "child") {
      session_.report.add({experiment.name(), situation, "plain", "ms"}, plain);
      draw(experiment, "plain", plain);
    }
    draw(experiment, contender, other);
  }

 private:
  std::unique_ptr<Target> open(const std::string& contender) {
    if (contender == "clone") {
      return std::make_unique<Target>(session_.cluster, other_.new_clone(), Side::kStock);
    }
    if (contender == "child") other_.new_child();
    return std::make_unique<Target>(session_.cluster, other_.spec(),
                                    contender == "child" ? Side::kChild : Side::kParent);
  }

  /// No two batches touch the same object.
  std::vector<std::uint64_t> choose_offsets(const Experiment& experiment,
                                            std::span<const std::uint64_t> objects,
                                            std::size_t batches) {
    std::vector<std::uint64_t> slots(size_.bytes / experiment.bytes);
    std::iota(slots.begin(), slots.end(), 0);
    std::vector<std::uint64_t> offsets;
    for (std::size_t batch = 0; batch < batches; ++batch) {
      std::shuffle(slots.begin(), slots.end(), random_);
      for (std::size_t i = 0; i < experiment.batch; ++i) {
        const bool shared = experiment.access == Access::kWriteOneObject;
        offsets.push_back(objects[shared ? batch : offsets.size()] * size_.bytes +
                          slots[i % slots.size()] * experiment.bytes);
      }
    }
    return offsets;
  }

  /// The two sides take turns batch by batch, and take turns to go first. Returns their medians.
  std::array<double, 2> play_round(const Experiment& experiment, const std::string& contender,
                                   unsigned round) {
    std::vector<std::uint64_t> objects(kObjects);
    std::iota(objects.begin(), objects.end(), 0);
    std::shuffle(objects.begin(), objects.end(), random_);
    std::size_t batches = std::min<std::size_t>((kObjects - kWarmUpObjects) / experiment.batch, 40);
    if (contender == "clone") batches = std::max<std::size_t>(kCloneBatches / experiment.batch, 1);
    const auto offsets = choose_offsets(experiment, objects, batches);
    std::vector<std::uint64_t> warm_up(objects.end() - kWarmUpObjects, objects.end());
    for (std::uint64_t& offset : warm_up) offset *= size_.bytes;

    const std::array sides{std::make_unique<Target>(session_.cluster, plain_.spec(), Side::kStock),
                           open(contender)};
    for (const auto& side : sides) {
      side->time_batch(false, warm_up);
      if (experiment.access >= Access::kReadWritten) side->time_batch(true, offsets);
    }
    std::array<Samples, 2> times;
    for (std::size_t batch = 0; batch < batches; ++batch) {
      check_interrupt();
      for (std::size_t turn = 0; turn < 2; ++turn) {
        const std::size_t side = (turn + round + batch) % 2;
        times[side].push_back(sides[side]->time_batch(
            experiment.writes(),
            std::span(offsets).subspan(batch * experiment.batch, experiment.batch),
            experiment.bytes));
      }
    }
    return {median(times[0]), median(times[1])};
  }

  void draw(const Experiment& experiment, const std::string& line, const Samples& samples) {
    const std::string name = fmt::format("{}, {}", line, size_.name);
    if (experiment.bytes == kBlockBytes) {
      session_.report.draw(
          "write-by-concurrency",
          {"First 4 KiB writes to different objects", "in flight", "ms for the batch", true, true},
          name, experiment.batch, samples);
    }
    if (experiment.batch == 1) {
      session_.report.draw("write-by-size",
                           {"One first write to an object", "KiB", "ms", true, true}, name,
                           static_cast<double>(experiment.bytes) / kKiB, samples);
    }
  }

  Session& session_;
  const ObjectSize& size_;
  Scratch plain_;
  Scratch other_;
  std::mt19937_64 random_{random_id()};
};

}  // namespace

void measure_latency(Session& session) {
  for (const ObjectSize& size : kObjectSizes) {
    const auto experiments = experiments_for(size);
    // In this order, because a parent needs there to be no child, and would pay for a snapshot.
    const std::array contenders{"parent", "child", "clone"};
    Steps steps(fmt::format("Latency, {}", size.name), contenders.size() * experiments.size());
    Arena arena(session, size);
    for (const char* contender : contenders) {
      for (const Experiment& experiment : experiments) {
        if (std::count(experiment.contenders.begin(), experiment.contenders.end(), contender) > 0) {
          arena.measure(experiment, contender);
        }
        steps.next();
      }
    }
  }
}

}  // namespace specreds::bench
