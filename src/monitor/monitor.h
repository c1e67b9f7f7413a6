// The daemon: stands for leader, and runs a Term for as long as it holds the lease.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "config/config.h"

namespace specreds {

struct MonitorOptions {
  std::filesystem::path config;
  std::string name;
  std::optional<std::string> listen;  ///< In place of the file's.
  Site site = Site::kFirst;
};

/// Call it before any thread has started. SIGHUP reloads. SIGTERM and SIGINT end the process, and
/// leave the services running. Throws Error if it cannot start.
[[noreturn]] void run_monitor(const MonitorOptions& options);

}  // namespace specreds
