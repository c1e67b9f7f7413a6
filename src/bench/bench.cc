#include "bench/bench.h"

#include <unistd.h>

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "bench/measures.h"
#include "bench/plot.h"

namespace specreds::bench {
namespace {

struct Measure {
  const char* name;
  void (*run)(Session&);
  bool needs_root = false;
  bool by_default = true;
};

constexpr std::array kMeasures{
    Measure{"latency", measure_latency},
    Measure{"super", measure_super},
    Measure{"pause", measure_pause},
    Measure{"clean-up", measure_clean_up},
    Measure{"fold", measure_fold},
    Measure{"device", measure_device, true},
    Measure{"memory", measure_memory, true, false},  // It writes 10 GiB.
};

std::vector<Measure> chosen(const std::vector<std::string>& only) {
  std::vector<Measure> measures;
  for (const Measure& measure : kMeasures) {
    if (only.empty() ? !measure.by_default
                     : std::count(only.begin(), only.end(), measure.name) == 0)
      continue;
    if (measure.needs_root && geteuid() != 0) {
      if (!only.empty())
        fail(EPERM, "the measure '{}' maps a disk, which needs root", measure.name);
      log::warning("bench", "the measure '{}' needs root, so it is left out", measure.name);
      continue;
    }
    measures.push_back(measure);
  }
  return measures;
}

void check_usage(const Options& options) {
  if (options.file.empty() != (options.mode == "disk")) {
    fail(EINVAL, "write: specreds bench [disk], bench replay TRACE, or bench show REPORT");
  }
  if (!options.only.empty() && options.mode != "disk") fail(EINVAL, "--only is for: bench disk");
  if (!options.occupancy.empty() && options.mode != "replay") {
    fail(EINVAL, "--occupancy is for: bench replay");
  }
  if (options.output.empty()) return;
  // Now, and not after minutes of measuring.
  std::filesystem::create_directories(options.output);
  check_system(access(options.output.c_str(), W_OK), "cannot write to {}", options.output);
  run({{"gnuplot", "--version"}}, 30s);
}

void present(const Report& report, const Options& options) {
  fmt::print("{}", options.json ? to_text(report.json()) + "\n" : report.text());
  if (options.output.empty()) return;
  const std::filesystem::path directory = options.output;
  if (options.mode != "show") {
    const std::string name = options.file.empty()
                                 ? "disk"
                                 : "replay-" + std::filesystem::path(options.file).stem().native();
    replace_file(directory / (name + ".json"), to_text(report.json()) + "\n");
    using std::filesystem::perms;
    permissions(directory / (name + ".json"), perms::group_read | perms::others_read,
                std::filesystem::perm_options::add);
  }
  write_plots(report, directory);
}

}  // namespace

std::vector<std::string> disk_measures() {
  std::vector<std::string> names;
  for (const Measure& measure : kMeasures) names.emplace_back(measure.name);
  return names;
}

int run_command(const CephArguments& ceph, const Options& options) {
  check_usage(options);
  if (options.mode == "show") {
    present(Report::read(options.file), options);
    return 0;
  }
  catch_interrupts();
  Session session{ceph, Cluster(ceph, Cluster::kNoTimeout), options.pool, options.rounds};
  try {
    if (options.mode == "replay") {
      measure_replay(session, {options.file, options.occupancy, options.depth});
    } else {
      for (const Measure& measure : chosen(options.only)) measure.run(session);
    }
  } catch (const Error&) {
    // What took minutes to measure is not thrown away.
    if (!session.report.json()["results"].empty()) present(session.report, options);
    throw;
  }
  present(session.report, options);
  return 0;
}

}  // namespace specreds::bench
