// What super and collapse cost: their callers, a busy parent, and whoever cleans up.
#include "base/error.h"
#include "bench/load.h"
#include "bench/measures.h"
#include "bench/scratch.h"
#include "ceph/fence.h"

namespace specreds::bench {
namespace {

struct ImageSize {
  const char* name;
  std::uint64_t bytes;
};
constexpr std::array kImageSizes{ImageSize{"1 GiB", kGiB}, ImageSize{"10 TiB", 10240 * kGiB}};
constexpr std::uint64_t kBusyBytes = 32 * kMiB;

/// Ceph's monitors hold a change of the OSD map back until a second after their last commit,
/// and a second after a fence they commit its line in the audit log.
void let_the_map_settle() {
  std::this_thread::sleep_for(2500ms);
}

/// The unit of the ratios here.
class PlainWrite {
 public:
  explicit PlainWrite(const Session& session) : image_(session, kBusyBytes) {
    image_.fill();
    target_.emplace(session.cluster, image_.spec(), Side::kStock);
  }

  double time() {
    Samples times;
    for (std::uint64_t offset = 0; offset < kBusyBytes; offset += kMiB) {
      times.push_back(target_->time_batch(true, std::span(&offset, 1)));
    }
    return median(times);
  }

 private:
  Scratch image_;
  std::optional<Target> target_;
};

/// Fences a connection that was made for it, and has an OSD answer under the new map.
double time_blocklist_round(const Cluster& cluster, const ImageInfo& image) {
  Connection connection(cluster.connect(), image.spec);
  const Connection victim(cluster.connect(), image.spec);
  auto ask_an_osd = [&] {
    check(connection.pool().stat(image.header_object(), nullptr, nullptr), "cannot read a header");
  };
  ask_an_osd();
  let_the_map_settle();
  return milliseconds_for([&] {
    check(change_blocklist(connection.rados(), "add", victim.address(), 1min), "cannot blocklist");
    connection.wait_for_latest_map();
    ask_an_osd();
  });
}

}  // namespace

void measure_super(Session& session) {
  Steps steps("Super and collapse", kImageSizes.size() * session.rounds);
  PlainWrite plain(session);
  for (const ImageSize& size : kImageSizes) {
    Scratch image(session, size.bytes);
    Target parent(session.cluster, image.spec(), Side::kParent);
    Samples writes;
    Samples fences;
    Samples supers;
    Samples collapses;
    Samples allowed;
    for (unsigned round = 0; round < session.rounds; ++round, steps.next()) {
      const std::uint64_t offset = 0;
      parent.time_batch(true, std::span(&offset, 1));  // It is the registered writer again.
      writes.push_back(plain.time());
      let_the_map_settle();
      std::uint64_t generation = 0;
      supers.push_back(milliseconds_for([&] { generation = image.control().super(false); }));
      collapses.push_back(milliseconds_for([&] { image.control().collapse(generation, false); }));
      fences.push_back(time_blocklist_round(session.cluster, image.control().info()));
      allowed.push_back(fences.back() + 5 * writes.back());
    }
    session.report.add({"super", size.name, "one plain write", "ms"}, writes);
    session.report.add({"super", size.name, "one blocklist round", "ms"}, fences);
    session.report.add({"super", size.name, "super / (round + 5 writes)", "ms"}, supers, allowed);
    session.report.add({"collapse", size.name, "decision / write", "ms"}, collapses, writes);
  }
}

void measure_pause(Session& session) {
  Steps steps("A busy parent's pause", session.rounds);
  PlainWrite plain(session);
  Scratch image(session, kGiB);
  Target parent(session.cluster, image.spec(), Side::kParent);
  Samples writes;
  Samples pauses;
  for (unsigned round = 0; round < session.rounds; ++round, steps.next()) {
    writes.push_back(plain.time());
    let_the_map_settle();
    Load load(parent, kBusyBytes, 4);
    load.wait_for(100);
    const auto began = Clock::now();
    const std::uint64_t generation = image.control().super(false);
    if (!wait_until(2min, [&] {
          load.wait_for(50);
          return image.control().state().speculation->dirty;
        })) {
      fail(ETIMEDOUT, "the parent did not notice the super");
    }
    image.control().collapse(generation, false);
    load.wait_for(50);
    const auto times = load.stop();
    Clock::duration longest{};
    for (std::size_t i = 1; i < times.size(); ++i) {
      if (times[i] > began) longest = std::max(longest, times[i] - times[i - 1]);
    }
    pauses.push_back(milliseconds(longest));
  }
  session.report.add({"false alarm", "4 writes in flight", "pause / write", "ms"}, pauses, writes);
}

void measure_clean_up(Session& session) {
  constexpr std::array kObjectCounts{50U, 500U};
  const unsigned rounds = std::min(session.rounds, 3U);
  Steps steps("Clean-up", kImageSizes.size() * kObjectCounts.size() * rounds);
  for (const ImageSize& size : kImageSizes) {
    constexpr std::uint32_t kObjectBytes = 2 * kMiB;  // So that the smaller image has enough.
    Scratch image(session, size.bytes, kObjectBytes);
    for (const unsigned count : kObjectCounts) {
      std::vector<std::uint64_t> offsets;
      for (std::uint64_t i = 0; i < count; ++i) {
        offsets.push_back(size.bytes / kObjectBytes / count * i * kObjectBytes);
      }
      auto time_collapse = [&](bool promote) {
        const std::uint64_t generation = image.new_child();
        Target(session.cluster, image.spec(), Side::kChild).time_batch(true, offsets);
        return milliseconds_for([&] {
          image.control().collapse(generation, promote);
          image.control().clean_up();
          if (promote) image.control().finish_fold(generation, session.cluster, [](auto&) {});
        });
      };
      Samples deletions;
      Samples folds;
      for (unsigned round = 0; round < rounds; ++round, steps.next()) {
        deletions.push_back(time_collapse(false));
        folds.push_back(time_collapse(true));
      }
      const std::string situation = fmt::format("{}, {} objects written", size.name, count);
      session.report.add({"clean-up", situation, "discard", "ms"}, deletions);
      session.report.add({"clean-up", situation, "fold", "ms"}, folds);
    }
  }
}

}  // namespace specreds::bench
