// fio's replay of a trace, on plain RBD, the child and `rbd clone`.
#include <fmt/format.h>

#include "base/text.h"
#include "bench/fio.h"
#include "bench/measures.h"
#include "bench/scratch.h"
#include "bench/trace.h"

namespace specreds::bench {
namespace {

constexpr std::uint64_t kOccupancyBytes = 64 * kKiB;
constexpr std::array kContenders{"plain", "child", "clone"};
/// It takes many times as long, and the difference is far larger than the noise.
constexpr unsigned kCloneReplays = 1;
constexpr std::array kPercentiles{1., 10., 25., 50., 75., 90., 95., 99., 99.5, 99.9};

ObjectSet read_occupancy(const std::filesystem::path& path) {
  const std::string text = read_file(path, kMaxTraceBytes);
  const std::string_view marks = trim(without_byte_order_mark(text));
  if (const auto bad = marks.find_first_not_of("01");
      bad != std::string_view::npos || marks.empty()) {
    fail(EINVAL, "{} must have a 0 or a 1 for each 64 KiB, and nothing else", path.c_str());
  }
  ObjectSet bytes;
  for (std::size_t i = marks.find('1'); i != std::string_view::npos; i = marks.find('1', i + 1)) {
    bytes.add(ObjectRange(i * kOccupancyBytes, (i + 1) * kOccupancyBytes));
  }
  return bytes;
}

/// The bytes of the objects that it reads or writes. No other object makes a difference.
ObjectSet touched_by(const Trace& trace, std::uint64_t object_bytes) {
  ObjectSet bytes;
  for (const TracedRequest& request : trace) {
    if (request.kind > TracedRequest::Kind::kWrite) continue;
    bytes.add(
        ObjectRange(request.offset / object_bytes * object_bytes,
                    ((request.offset + request.length - 1) / object_bytes + 1) * object_bytes));
  }
  return bytes;
}

/// One for each round.
using Jobs = std::vector<Json>;

Samples percentile_of(const Jobs& jobs, const char* operation, double percentile) {
  Samples samples;
  for (const Json& job : jobs) {
    const Json& latency = job.at(operation).at("clat_ns");
    if (!latency.contains("percentile")) return {};  // The trace has none of these.
    samples.push_back(latency["percentile"].at(fmt::format("{:f}", percentile)).get<double>() /
                      1e6);
  }
  return samples;
}

void add_results(Report& report, const std::string& name, const ObjectSize& size,
                 const std::array<Jobs, kContenders.size()>& jobs) {
  const std::string situation = fmt::format("{}, {}", name, size.name);
  auto compare = [&](const std::string& measure, const char* unit, const auto& samples_of) {
    for (std::size_t which = 0; which < jobs.size() && !samples_of(jobs[0]).empty(); ++which) {
      report.add({measure, situation, kContenders[which], unit}, samples_of(jobs[which]),
                 which == 0 ? Samples() : samples_of(jobs[0]));
    }
  };
  compare("replay", "s", [](const Jobs& rounds) {
    Samples seconds;
    for (const Json& job : rounds) seconds.push_back(job.at("job_runtime").get<double>() / 1000);
    return seconds;
  });
  for (const char* operation : {"read", "write"}) {
    for (const double percentile : {50., 99.}) {
      compare(fmt::format("replay, {} p{}", operation, percentile), "ms",
              [&](const Jobs& rounds) { return percentile_of(rounds, operation, percentile); });
    }
    for (std::size_t which = 0; which < jobs.size(); ++which) {
      for (const double percentile : kPercentiles) {
        const Samples samples = percentile_of(jobs[which], operation, percentile);
        if (samples.empty()) continue;
        report.draw(
            fmt::format("replay-{}-{}", is_plain_name(name, 100) ? name : "trace", size.key),
            {"Latency in " + situation, "percentile", "ms", false, true},
            fmt::format("{} {}", kContenders[which], operation), percentile, samples);
      }
    }
  }
}

}  // namespace

void measure_replay(Session& session, const Replay& replay) {
  const Trace trace = parse_trace(read_file(replay.trace, kMaxTraceBytes), replay.trace);
  const auto occupied =
      replay.occupancy.empty() ? std::nullopt : std::optional(read_occupancy(replay.occupancy));
  std::uint64_t image_bytes = 0;
  for (const TracedRequest& request : trace) {
    image_bytes = std::max(image_bytes, ((request.offset + request.length) / kGiB + 1) * kGiB);
  }
  const Fio fio(session.cluster);
  const Workspace workspace;
  const Fio::Options options{
      "--read_iolog=" + workspace.write("log", to_fio_log(trace, replay.depth)),
      "--replay_no_stall=1", fmt::format("--iodepth={}", replay.depth),
      fmt::format("--percentile_list={}", fmt::join(kPercentiles, ":"))};

  for (const ObjectSize& size : kObjectSizes) {
    const std::size_t turns = kContenders.size() * session.rounds;
    Steps steps(fmt::format("Replay, {}", size.name), turns);
    ObjectSet data = touched_by(trace, size.bytes);
    if (occupied) data &= *occupied;
    std::array<Jobs, kContenders.size()> jobs;
    for (std::size_t turn = 0; turn < turns; ++turn, steps.next()) {
      const std::size_t which = (turn + turn / kContenders.size()) % kContenders.size();
      const std::string_view contender = kContenders[which];
      if (contender == "clone" && jobs[which].size() == kCloneReplays) continue;
      // A new image for every turn: one that had been read before would be in the OSDs' caches.
      Scratch image(session, image_bytes, size.bytes);
      image.fill(data);
      if (contender == "child") image.new_child();
      jobs[which].push_back(fio.on_image(contender == "clone" ? image.new_clone() : image.spec(),
                                         contender == "child" ? Side::kChild : Side::kStock,
                                         options));
    }
    add_results(session.report, replay.trace.stem(), size, jobs);
  }
}

}  // namespace specreds::bench
