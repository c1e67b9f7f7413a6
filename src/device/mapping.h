// Disks as Linux block devices on this machine.
//
//     /dev/loopN -> a FUSE file -> a server process (server.h) -> Backing
//
// Each mapping has a server of its own, which outlives whoever asked for it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "commit/backing.h"
#include "device/guard.h"

namespace specreds {

struct MapRequest {
  CephArguments ceph;
  ImageSpec image;  ///< With its pool.
  Role role = Role::kParent;
  std::uint64_t generation = 0;  ///< As in DiskOptions.
  /// The Docker volume that this is for, if any. Its server logs where this process does.
  std::string volume;
  CommitOptions commit;
  std::optional<GuardRequest> guard;
  /// For a child whose guard has a hold: until that ends, it takes the shortcuts of src/recovery/.
  /// Its file system must send flushes.
  bool hurries = false;
  /// For one that hurries: it reads before it has a generation. See verdict.h.
  bool guesses = false;
};

struct Mapping {
  std::string id;
  std::string device;
  ImageSpec image;
  std::string volume;
  std::string phase;  ///< "parent", "child", "lost", or "dead" once its server has ended.
  std::chrono::milliseconds stalled_for{0};  ///< As in Disk.
  bool has_log = false;
  Replication replication;
  /// Since its last request, and up to half a second too long. An older server does not say.
  std::optional<std::chrono::milliseconds> idle_for;
  /// The path to its mount that leads past its guard. Empty if it has none, as no older server
  /// does.
  std::string door;

  [[nodiscard]] bool works() const { return phase == "parent" || phase == "child"; }
};

Mapping map_disk(const MapRequest& request);

std::vector<Mapping> list_mappings();

/// Has its guard release the containers, and waits for that. Throws Error.
void end_hold(const Mapping& mapping);

/// Throws EBUSY if the device is in use. Waits until the server has closed the disk, fold included.
void unmap_disk(const Mapping& mapping);

/// For a mapping that no longer works, and is in use. It leaves its volume at once, and ends when
/// its last user does.
void abandon_disk(const Mapping& mapping);

/// Every request that waits for the device then fails. To the image it is a crash of this machine.
void kill_server(const Mapping& mapping);

}  // namespace specreds
