#include "volume/upkeep.h"

#include <future>
#include <map>
#include <set>

#include "base/log.h"
#include "base/thread.h"
#include "base/wait.h"
#include "volume/warmth.h"

namespace specreds {
namespace {

constexpr auto kTendInterval = 500ms;
constexpr auto kFailedGrowthInterval = 30s;

/// Work that is done again and again, on a thread, and whose failures are logged once each.
class Errand {
 public:
  [[nodiscard]] bool is_busy() const {
    return work_.valid() && work_.wait_for(0s) != std::future_status::ready;
  }

  void begin(const std::string& volume, const char* failure, std::function<void()> work) {
    work_ = in_parallel("upkeep", [this, volume, failure, work = std::move(work)] {
      try {
        work();
      } catch (const std::exception& error) {
        if (std::exchange(last_problem_, error.what()) != error.what())
          log::warning(volume, "{}: {}", failure, error.what());
      }
    });
  }

 private:
  std::string last_problem_;
  std::future<void> work_;
};

class Tending {
 public:
  Tending(Volumes& volumes, CacheMapStore& store) : volumes_(volumes), warmth_(store) {}

  [[nodiscard]] bool is_busy() const { return measuring_.is_busy() || warming_.is_busy(); }

  void tend(const Mapping& mapping, const std::stop_token& stop) {
    if (!measuring_.is_busy()) {
      measuring_.begin(mapping.volume, "cannot measure its file system",
                       [this, mapping] { measure_and_grow(mapping); });
    }
    if (!warming_.is_busy() && warmth_.is_due(mapping)) {
      warming_.begin(mapping.volume, "a primary may start with a cold cache",
                     [this, mapping, stop] { warmth_.tend(mapping, stop); });
    }
  }

 private:
  void measure_and_grow(const Mapping& mapping) {
    const std::uint64_t bytes = volumes_.measure(mapping);
    if (bytes == 0 || (bytes == tried_bytes_ && Clock::now() < next_try_)) return;
    if (!volumes_.grow(mapping.volume)) return;
    tried_bytes_ = bytes;
    next_try_ = Clock::now() + kFailedGrowthInterval;
  }

  Volumes& volumes_;
  // While an errand is busy, the members between it and the one before are its own.
  std::uint64_t tried_bytes_ = 0;
  Clock::time_point next_try_;
  Errand measuring_;
  Warmth warmth_;
  Errand warming_;
};

}  // namespace

void keep_tending(Volumes& volumes, const Cluster& cluster, const std::stop_token& stop) {
  CacheMapStore store(cluster);
  std::map<std::string, Tending> by_mapping;
  std::string last_problem;
  while (pause_unless_stopped(kTendInterval, stop)) {
    try {
      std::set<std::string> present;
      for (const Mapping& mapping : list_mappings()) {
        if (mapping.volume.empty()) continue;
        present.insert(mapping.id);
        by_mapping.try_emplace(mapping.id, volumes, store).first->second.tend(mapping, stop);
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
