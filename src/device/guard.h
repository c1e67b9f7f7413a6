// Puts a disk's hold and gate on each container that mounts it, before its first instruction.
//
// It is part of the disk's server, so it needs no driver. The rules are the kernel's, and if the
// server dies they let nothing out.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/json.h"
#include "device/guard_rules.h"

namespace specreds {

class Backing;

struct GuardRequest {
  std::filesystem::path directory;  ///< Where the disk will be mounted.
  std::optional<HoldRules> hold;
  /// The hold also ends once this file has gone, which is all that a driver of 033c608 does for it.
  std::filesystem::path hold_marker;
  std::optional<GateRules> gate;

  [[nodiscard]] Json to_json() const;
  static GuardRequest from_json(const Json& json);
};

/// Returns the path that Docker must be given for the directory. The guard lasts as long as this
/// process. To end the hold, make the file `release`; the guard removes it once that is done.
std::filesystem::path start_guard(GuardRequest request, Backing& disk,
                                  std::filesystem::path release);

}  // namespace specreds
