// The state of a disk's file system. It travels from the volume driver to the monitor's status.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include <nlohmann/json_fwd.hpp>

namespace specreds {

struct Space {
  std::uint64_t total_bytes = 0;
  std::uint64_t free_bytes = 0;  ///< For a user other than root.
  std::uint64_t total_inodes = 0;
  std::uint64_t free_inodes = 0;
  /// The size of the device when the file system was last made to fill it; 0 until that is known.
  std::uint64_t grown_to_bytes = 0;
  /// Why it does not fill its device; empty if it does, or is about to.
  std::string cannot_grow;
  /// The kernel has stopped it from writing, after an error.
  bool read_only = false;
  /// Its host can grow it only before a mount, and with no journal.
  bool grows_unmounted = false;

  [[nodiscard]] nlohmann::ordered_json to_json() const;
  /// From the member "space" of `holder`, if it has one.
  static std::optional<Space> within(const nlohmann::ordered_json& holder);
  bool operator==(const Space&) const = default;
};

}  // namespace specreds
