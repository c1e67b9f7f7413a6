// The gates of volumes that a driver of 033c608 mounted. Their rules are in the host's firewall,
// and have to be looked after until those volumes are unmounted.
#pragma once

#include <stop_token>
#include <string>

namespace specreds {

/// Throws Error, and may be repeated.
void remove_gate_rules(const std::string& volume);

/// Until asked to stop, puts back the rules that a firewall's reload has flushed.
void keep_gate_rules(const std::stop_token& stop);

}  // namespace specreds
