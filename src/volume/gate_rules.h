// Sends a container's outgoing packets to its disk's gate. The rules are the kernel's: they outlive
// the driver, and while no gate listens, they drop.
#pragma once

#include <stop_token>
#include <string>

#include "volume/options.h"

namespace specreds {

/// These throw Error. The first returns a netfilter queue that no other rule here uses.
std::uint16_t add_gate_rules(const std::string& volume, const GateSetting& gate);
/// May be repeated.
void remove_gate_rules(const std::string& volume);

/// Until asked to stop, puts back the rules that a firewall's reload has flushed.
void keep_gate_rules(const std::stop_token& stop);

}  // namespace specreds
