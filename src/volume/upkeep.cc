#include "volume/upkeep.h"

#include <future>
#include <map>
#include <set>

#include "base/log.h"
#include "base/wait.h"

namespace specreds {
namespace {

constexpr auto kTendInterval = 500ms;
constexpr auto kFailedGrowthInterval = 30s;

struct Tending {
  std::uint64_t tried_bytes = 0;
  Clock::time_point next_try;
  std::string last_problem;
  std::future<void> work;  ///< Until it is ready, the members above are its own.

  [[nodiscard]] bool is_busy() const {
    return work.valid() && work.wait_for(0s) != std::future_status::ready;
  }

  void tend(Volumes& volumes, const Mapping& mapping) try {
    const std::uint64_t bytes = volumes.measure(mapping);
    if (bytes == 0 || (bytes == tried_bytes && Clock::now() < next_try)) return;
    if (!volumes.grow(mapping.volume)) return;
    tried_bytes = bytes;
    next_try = Clock::now() + kFailedGrowthInterval;
  } catch (const std::exception& error) {
    if (std::exchange(last_problem, error.what()) != error.what()) {
      log::warning(mapping.volume, "cannot measure its file system: {}", error.what());
    }
  }
};

}  // namespace

void keep_tending(Volumes& volumes, const std::stop_token& stop) {
  std::map<std::string, Tending> by_mapping;
  std::string last_problem;
  while (pause_unless_stopped(kTendInterval, stop)) {
    try {
      std::set<std::string> present;
      for (const Mapping& mapping : list_mappings()) {
        if (mapping.volume.empty()) continue;
        present.insert(mapping.id);
        Tending& tending = by_mapping[mapping.id];
        if (tending.is_busy()) continue;
        tending.work = std::async(
            std::launch::async, [&volumes, &tending, mapping] { tending.tend(volumes, mapping); });
      }
      std::erase_if(by_mapping, [&](const auto& entry) {
        return !present.contains(entry.first) && !entry.second.is_busy();
      });
    } catch (const std::exception& error) {
      if (std::exchange(last_problem, error.what()) != error.what()) {
        log::warning("volume-driver", "cannot measure the volumes: {}", error.what());
      }
    }
  }
}

}  // namespace specreds
