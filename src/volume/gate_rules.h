// Sends a container's outgoing packets to its disk's gate. The rules are the kernel's: they outlive
// the driver, and while no gate listens, they drop.
#pragma once

#include <stop_token>
#include <string>
#include <vector>

#include "volume/options.h"

namespace specreds {

/// The programs that set a gate's rules: iptables, and ip6tables unless the kernel has no IPv6.
std::vector<std::string> ip_families();
/// Throws Error if what a container sends to its neighbours on the bridge would pass no rule.
void require_bridged_traffic_filtered(const std::string& family);

/// These throw Error. The first returns a netfilter queue that no other rule here uses.
std::uint16_t add_gate_rules(const std::string& volume, const GateSetting& gate);
/// May be repeated.
void remove_gate_rules(const std::string& volume);

/// Until asked to stop, puts back the rules that a firewall's reload has flushed.
void keep_gate_rules(const std::stop_token& stop);

}  // namespace specreds
