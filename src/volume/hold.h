// The host's part of a hold: the record of it, and rules that drop the container's frames at the
// bridge. The rules that hold it whatever happens to the host's firewall are device/guard.h's.
#pragma once

#include <filesystem>
#include <functional>
#include <string>

#include "volume/options.h"

namespace specreds {

/// Exists from before the rules are made until after they are removed.
std::filesystem::path hold_marker(const std::string& volume);

/// Docker masquerades or proxies what this host sends to its own published ports, so the probes of
/// a monitor here may reach the container from another of the host's addresses. This adds those.
Hold with_local_aliases(Hold hold);

/// These throw Error, and may be repeated.
void hold_traffic(const std::string& volume, const Hold& hold);
/// The volume counts as held until `meanwhile` has returned too.
void release_traffic(const std::string& volume, const std::function<void()>& meanwhile = [] {});
bool is_held(const std::string& volume);

/// Has the kernel check a hold's rules, and changes nothing. Throws Error, saying what it lacks.
void try_out_hold();

}  // namespace specreds
