// The firewall rules of a hold and a gate. They go in the calling thread's network namespace, which
// is the container's: it covers every interface, and the host's firewall tools do not see it.
// Everything here throws Error.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

namespace specreds {

struct HoldRules {
  std::uint16_t probe_port = 0;  ///< In the container.
  std::vector<std::string> probe_sources;
};

struct GateRules {
  std::uint16_t probe_port = 0;                               ///< On the host.
  std::vector<std::pair<std::string, std::uint16_t>> inside;  ///< Port 0 is any.
};

/// The netfilter queues that a gate's rules use. While nothing listens on one, it drops.
inline constexpr std::uint16_t kOutsideQueue = 21000;
inline constexpr std::uint16_t kInsideQueue = 21001;
/// It gets each new connection's first packet. One that is given a mark is never held.
inline constexpr std::uint16_t kArrivalQueue = 21002;

/// The programs that set a gate's rules: iptables, and ip6tables unless the kernel has no IPv6.
std::vector<std::string> ip_families();

/// It replaces the mangle table.
void add_gate(const GateRules& gate);
void add_hold(const HoldRules& hold);
/// With `and_frame_filter`, that goes too.
void remove_hold(bool and_frame_filter);

/// A packet socket sends below the other rules, so this drops its frames at these interfaces. It
/// replaces the last list. It needs Linux 5.16, and 6.16 for an interface that is yet to come.
void filter_frames(const std::set<std::string>& interfaces);

/// Try the rules in a namespace of their own, and say what the kernel lacks.
void try_out_inner_hold();
void try_out_gate();

}  // namespace specreds
