// Fencing clients, and finding out who has an image.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "ceph/connection.h"

namespace specreds {

inline constexpr const char* kUnfenceCap = R"(allow command "osd blocklist" with blocklistop=rm)";

/// Ceph's default is an hour, and adding an entry again does not extend it.
inline constexpr std::chrono::days kFenceLength{3650};

/// Blocklists the address and waits until `connection` has the map that says so.
void fence(Connection& connection, const std::string& address);

/// `operation` is "add" or "rm". Returns the monitor's result.
int change_blocklist(librados::Rados& rados, std::string_view operation, const std::string& address,
                     std::chrono::seconds length = kFenceLength);

enum class Watchers : std::uint8_t { kAll, kOfTheKernel };

/// The addresses that have the image open for writing. A dead one stays listed for 30 seconds.
std::vector<std::string> watchers_of(Connection& connection, const ImageInfo& info,
                                     Watchers which = Watchers::kAll);
bool is_watching(Connection& connection, const ImageInfo& info, const std::string& address);

/// Whether the client answers within a second.
bool answers_now(Connection& connection, const ImageInfo& info, const std::string& address);

/// True at once if the client answers. If it is silent, waits for its watch to expire, as stock
/// librbd does before it breaks a lock.
bool is_alive(Connection& connection, const ImageInfo& info, const std::string& address);

/// Has every live client read the image's header again.
void announce_header_change(Connection& connection, const ImageInfo& info);

/// The holder of the image's exclusive lock, with a plain address.
std::optional<librados::locker_t> lock_holder(Connection& connection, const ImageInfo& info);

}  // namespace specreds
