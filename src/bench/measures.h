// The measurements. Each adds to the session's report; docs/benchmarks.md has their methods.
#pragma once

#include <filesystem>

#include "bench/session.h"

namespace specreds::bench {

void measure_latency(Session& session);

void measure_super(Session& session);
void measure_pause(Session& session);
void measure_clean_up(Session& session);
void measure_fold(Session& session);

void measure_device(Session& session);
void measure_memory(Session& session);

struct Replay {
  std::filesystem::path trace;
  std::filesystem::path occupancy;  ///< May be empty.
  unsigned depth = 0;
};
void measure_replay(Session& session, const Replay& replay);

}  // namespace specreds::bench
