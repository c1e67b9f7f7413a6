// How far the other site is behind a disk. It travels from the device to the monitor's status.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include <nlohmann/json_fwd.hpp>

namespace specreds {

struct Replication {
  /// protected, trailing, waiting, copying or unprotected; empty if there is no other site.
  std::string state;
  std::uint64_t lag_bytes = 0;
  std::uint64_t lag_ms = 0;
  unsigned copied_percent = 0;
  std::string problem;
  /// Since the other site's Ceph last answered this disk, once that is over a second ago.
  std::uint64_t silent_ms = 0;
  std::optional<std::uint64_t> copy_seconds_left;

  /// Null if there is no other site.
  [[nodiscard]] nlohmann::ordered_json to_json() const;
  /// From the member "replication" of `holder`, which need not have one.
  static Replication within(const nlohmann::ordered_json& holder);
  bool operator==(const Replication&) const = default;
};

}  // namespace specreds
