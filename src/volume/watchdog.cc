#include "volume/watchdog.h"

#include "base/log.h"
#include "base/wait.h"
#include "device/mapping.h"

namespace specreds {

void kill_deposed_containers(Docker& local_engine, const std::stop_token& stop) {
  std::string last_problem;
  while (pause_unless_stopped(200ms, stop)) {
    auto attempt = [&](const auto& work) {
      try {
        work();
      } catch (const std::exception& error) {
        if (std::exchange(last_problem, error.what()) != error.what()) {
          log::warning("volume-driver", "cannot stop a deposed container: {}", error.what());
        }
      }
    };
    std::vector<Mapping> mappings;
    attempt([&] { mappings = list_mappings(); });
    for (const Mapping& mapping : mappings) {
      if (mapping.volume.empty() || mapping.works()) continue;
      attempt([&] {
        if (local_engine.kill_users_of(mapping.volume) == 0) return;
        log::info(mapping.volume, "killed its container, because the disk is {}", mapping.phase);
      });
    }
  }
}

}  // namespace specreds
