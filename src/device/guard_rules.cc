// Rules go through the program nft, and not through libnftables. That library can end its process,
// which here is a disk's server, and a call to it can have no time limit.
#include "device/guard_rules.h"

#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

#include <filesystem>
#include <future>

#include <fmt/format.h>

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/thread.h"
#include "base/wait.h"
#include "device/host_connections.h"

namespace specreds {
namespace {

constexpr auto kRulesLimit = 10s;
/// Docker's daemon answers there, and passes questions on from the host's own network.
constexpr const char* kDockerResolver = "127.0.0.11";
/// On the packets that have been through the IP rules.
constexpr unsigned kFilteredMark = 0x53524453;
constexpr unsigned kTurnedBackMark = kFilteredMark + 1;
constexpr unsigned kCopiedMark = kFilteredMark + 2;
constexpr std::uint16_t kUnheardQueue = kArrivalQueue + 1;

/// Adding first lets the deletion succeed whether or not the table exists.
std::string without_table(const char* table) {
  return fmt::format("add table {0}\ndelete table {0}\n", table);
}

std::string without_frame_filter() {
  return without_table("netdev specreds_frames") + without_table("inet specreds_frames");
}

/// VolumeOptions has checked every value in these.
std::string ipv4_exceptions(const GateRules& gate) {
  std::string rules = fmt::format(
      "-A PREROUTING ! -i lo -p tcp --syn -j NFQUEUE --queue-num {}\n"
      "-A INPUT ! -i lo -p tcp --syn -j CONNMARK --save-mark\n"
      "-A POSTROUTING -m mark --mark {} -j NFQUEUE --queue-num {}\n"
      "-A POSTROUTING -p tcp -m connmark ! --mark 0 -j ACCEPT\n"
      "-A POSTROUTING -d {} -j NFQUEUE --queue-num {}\n",
      kArrivalQueue, kCopiedMark, kUnheardQueue, kDockerResolver, kOutsideQueue);
  for (const auto& [address, port] : gate.inside) {
    rules += fmt::format("-A POSTROUTING ! -o lo -d {}{} -j NFQUEUE --queue-num {}\n", address,
                         port == 0 ? "" : fmt::format(" -p tcp --dport {}", port), kInsideQueue);
  }
  return rules;
}

/// With iptables, because many kernels have its NFQUEUE and lack nftables' own.
void add_gate_of_family(const std::string& family, const GateRules& gate) {
  const Descriptor file(check_system(memfd_create("rules", MFD_CLOEXEC), "cannot make a file"));
  file.write_all(
      fmt::format("*mangle\n{}-A POSTROUTING ! -o lo -j NFQUEUE --queue-num {}\nCOMMIT\n",
                  family == "iptables" ? ipv4_exceptions(gate) : "", kOutsideQueue),
      "the gate's rules");
  // A bare --wait would take the file's name for its argument, and then nothing is restored.
  run({{family + "-restore", "--wait=10", fmt::format("/proc/{}/fd/{}", getpid(), file.get())}},
      kRulesLimit);
}

/// TCP takes a held packet for one that waits for a slow interface, and keeps back what follows, so
/// a large reply would wait at the gate piece by piece. It does not count a copy, so that is what
/// goes on. Dropping the packet itself here would fail the send; a queue with no listener does not.
void send_copies() {
  run({{"nft", without_table("ip specreds_copies") +
                   fmt::format("table ip specreds_copies {{\nchain leaving {{\n"
                               "type filter hook postrouting priority -200\n"
                               "oif != lo meta l4proto tcp ct state established ct mark 0 "
                               "dup to ip daddr meta mark set {}\n}}\n}}\n",
                               kCopiedMark)}},
      kRulesLimit);
}

void try_out(const char* needs, const std::function<void()>& work) {
  try {
    in_parallel("rules", [&] {
      check_system(unshare(CLONE_NEWNET), "cannot make a network namespace");
      work();
    }).get();
  } catch (const Error& error) {
    if (error.code() == ETIMEDOUT) throw;
    fail(error.code(), "{} ({:.200})", needs, error.what());
  }
}

}  // namespace

std::vector<std::string> ip_families() {
  if (std::filesystem::exists("/proc/sys/net/ipv6")) return {"iptables", "ip6tables"};
  return {"iptables"};
}

void add_gate(const GateRules& gate) {
  std::vector<std::future<void>> families;
  for (const std::string& family : ip_families()) {
    families.push_back(in_parallel("rules", [=] { add_gate_of_family(family, gate); }));
  }
  send_copies();
  for (auto& family : families) family.get();
}

void add_hold(const HoldRules& hold) {
  // A datagram that is dropped on its way out fails its sender's call, which could end the
  // application. So those are turned back, and dropped as they arrive.
  constexpr const char* kTable = R"(table inet specreds_hold {{
    chain turn_back {{
      type route hook output priority -300
      ip daddr != {resolver} oif lo accept
      meta l4proto udp ip daddr set 127.0.0.1 meta mark set {mark}
      meta l4proto udp oif != lo ip6 daddr set ::1 meta mark set {mark}
    }}
    chain arriving {{
      type filter hook prerouting priority -300; policy drop
      iif lo meta mark != {mark} accept
      ip saddr {{ {sources} }} tcp dport {port} accept
    }}
    chain leaving {{
      type filter hook postrouting priority -300; policy drop
      ip daddr != {resolver} oif lo accept
      meta nfproto ipv6 oif lo accept
      ip daddr {{ {sources} }} tcp sport {port} accept
    }}
  }})";
  run({{"nft",
        without_table("inet specreds_hold") +
            fmt::format(kTable, fmt::arg("resolver", kDockerResolver),
                        fmt::arg("mark", kTurnedBackMark), fmt::arg("port", hold.probe_port),
                        fmt::arg("sources", fmt::to_string(fmt::join(hold.probe_sources, ", "))))}},
      kRulesLimit);
}

void remove_hold(bool and_frame_filter) {
  run({{"nft",
        without_table("inet specreds_hold") + (and_frame_filter ? without_frame_filter() : "")}},
      kRulesLimit);
}

void filter_frames(const std::set<std::string>& interfaces) {
  for (const std::string& name : interfaces) {
    if (name.find_first_of("\"\\*") != std::string::npos) {
      fail(EINVAL, "nftables cannot name the interface {}", name);
    }
  }
  // Only a frame from a socket has a user, so the kernel's own ARP passes.
  run({{"nft", without_frame_filter() +
                   fmt::format("table inet specreds_frames {{\nchain filtered {{\n"
                               "type filter hook postrouting priority 500\n"
                               "oif != lo meta mark set {0}\n}}\n}}\n"
                               "table netdev specreds_frames {{\nchain leaving {{\n"
                               "type filter hook egress devices = {{ \"{1}\" }} priority 0\n"
                               "meta mark != {0} meta skuid >= 0 drop\n}}\n}}\n",
                               kFilteredMark, fmt::join(interfaces, "\", \""))}},
      kRulesLimit);
}

void try_out_inner_hold() {
  try_out("a hold needs a kernel with CONFIG_NF_TABLES_INET", [] { add_hold({1, {"127.0.0.1"}}); });
}

void try_out_gate() {
  try_out("a gate needs the modules xt_NFQUEUE, xt_connmark, nft_dup_ipv4 and nf_conntrack_netlink",
          [] {
            add_gate({});
            for (const std::string& family : ip_families()) {
              run({{family, "-t", "mangle", "-C", "POSTROUTING", "!", "-o", "lo", "-j", "NFQUEUE",
                    "--queue-num", std::to_string(kOutsideQueue)}},
                  kRulesLimit);
            }
            HostConnections().require_answers();
          });
}

}  // namespace specreds
