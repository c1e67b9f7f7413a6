// How a monitor talks to a volume driver. It has only Docker's API, so the driver answers for some
// kinds of volume that are not disks, and that it never lists. Drivers and monitors of different
// releases meet during an upgrade, so members may be added here, and none may be required.
#pragma once

#include <cstdint>
#include <string_view>

#include "base/text.h"

namespace specreds {

/// Inspecting it gives:
/// - Status.volumes: for each volume, "held"; while it is mapped, "phase", "stalled_ms", "idle_ms"
///   (since its last request) and "replication"; and once it has been mounted, "space", which keeps
///   its last value after the unmount.
/// - Status.host: "addresses", the host's own IPv4 ones; and "cannot_mount", "cannot_hold" and
///   "cannot_gate", each of which says what the host lacks and how to add it, or is empty. With a
///   second site, "reaches_other_site", unless the driver has only just started.
inline constexpr const char* kStatusVolume = "specreds.status";

/// VOLUME.hold exists while that volume's container is held. Removing it releases the container.
inline constexpr std::string_view kHoldSuffix = ".hold";

/// The option generation of a backup that starts before its super. Status.host.can_guess says that
/// the driver knows it.
inline constexpr const char* kGuessedGeneration = "guess";
/// Removing VOLUME.confirm.N makes such a backup the child of generation N. That succeeds only if
/// all that the backup has read so far is what that child holds. An N of 0 calls the guess off.
inline constexpr std::string_view kConfirmInfix = ".confirm.";

/// VOLUME.unsynced exists while that volume is mounted. Removing it syncs the file system.
inline constexpr std::string_view kUnsyncedSuffix = ".unsynced";

/// Inspecting VOLUME.outside looks for files that the container called VOLUME has written anywhere
/// but on its disk. The container need not run, and the disk is never mounted for this. It gives:
/// - Status.layer: the directories, as the container names them, with such files in its own layer.
/// - Status.volumes: the same, for its other volumes.
/// - Status.disk_is_empty: whether the disk has no file; null unless it is mounted and answers.
/// - Status.error, in place of those, if it could not look. Docker would drop an error's text.
inline constexpr std::string_view kOutsideSuffix = ".outside";

/// Mounting VOLUME.in.NAME gives the directory or file NAME in the root of that volume's disk. A
/// missing one is made, as a directory. The container must mount VOLUME itself too.
inline constexpr std::string_view kOnDiskInfix = ".in.";

/// Mounting VOLUME.file.NAME gives that entry of the volume's option "files"; see sent_files.h.
inline constexpr std::string_view kSentInfix = ".file.";

inline bool is_part_name(std::string_view name) {
  return is_plain_name(name, 63) && name.find('.') == std::string_view::npos;
}

/// Where a driver that has a certificate passes connections on to its Docker.
inline constexpr std::uint16_t kEntrancePort = 9788;
inline constexpr const char* kEntranceDirectory = "/etc/specreds/host";

}  // namespace specreds
