#include "volume/gate_rules.h"

#include <filesystem>
#include <mutex>
#include <set>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/process.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

constexpr unsigned kFirstQueue = 21000;
constexpr unsigned kMaxGates = 4000;
constexpr int kGateRecordVersion = 1;
constexpr auto kIptablesLimit = 10s;
constexpr const char* kGateDirectory = "/run/specreds/gates";

struct GateRecord {
  std::uint16_t queue = 0;
  std::string mac_address;

  [[nodiscard]] std::string chain() const { return fmt::format("SPECREDS-{}", queue); }
  [[nodiscard]] std::string jump() const {
    return fmt::format("PREROUTING -m mac --mac-source {} -j {}", mac_address, chain());
  }
};

/// It is made before the rules and removed after them, which keeps their queue from being reused.
std::filesystem::path gate_record_path(const std::string& volume) {
  return std::filesystem::path(kGateDirectory) / (volume + ".json");
}

GateRecord read_gate_record(const std::filesystem::path& path) {
  const Json json = parse_versioned(read_file(path), kGateRecordVersion, path.native());
  return {json.at("queue"), json.at("mac_address")};
}

std::mutex gate_records_mutex;

GateRecord reserve_queue(const std::string& volume, const std::string& mac_address) {
  const std::lock_guard lock(gate_records_mutex);
  std::filesystem::create_directories(kGateDirectory);
  std::set<unsigned> taken;
  for (const auto& entry : std::filesystem::directory_iterator(kGateDirectory)) {
    if (entry.path().extension() == ".json") taken.insert(read_gate_record(entry.path()).queue);
  }
  if (taken.size() >= kMaxGates) fail(EMFILE, "this host has {} gates already", kMaxGates);
  GateRecord record{kFirstQueue, mac_address};
  while (taken.contains(record.queue)) ++record.queue;
  replace_file(
      gate_record_path(volume),
      to_text(
          {{"version", kGateRecordVersion}, {"queue", record.queue}, {"mac_address", mac_address}}),
      Durability::kUntilReboot);
  return record;
}

std::vector<std::string> ip_families() {
  if (std::filesystem::exists("/proc/sys/net/ipv6")) return {"iptables", "ip6tables"};
  return {"iptables"};
}

/// One transaction. It makes the chain, or empties it.
void change_rules(const std::string& family, const GateRecord& record, const std::string& rules) {
  const auto path = std::filesystem::path(kGateDirectory) / (record.chain() + ".rules");
  replace_file(path, fmt::format("*mangle\n:{} - [0:0]\n{}COMMIT\n", record.chain(), rules),
               Durability::kUntilReboot);
  run({{family + "-restore", "--wait", "--noflush", path}}, kIptablesLimit);
  std::filesystem::remove(path);
}

/// Without this, what a container sends to its neighbours on the bridge would pass no rule.
void require_bridged_traffic_filtered(const std::string& family) {
  const std::string setting = "/proc/sys/net/bridge/bridge-nf-call-" + family;
  if (!std::filesystem::exists(setting) || trim(read_file(setting)) != "1") {
    fail(EOPNOTSUPP,
         "a gate needs bridged traffic to be filtered; run: modprobe br_netfilter && sysctl "
         "net.bridge.bridge-nf-call-{}=1",
         family);
  }
}

}  // namespace

std::uint16_t add_gate_rules(const std::string& volume, const GateSetting& gate) {
  const GateRecord record = reserve_queue(volume, gate.mac_address);
  for (const std::string& family : ip_families()) {
    require_bridged_traffic_filtered(family);
    // VolumeOptions has checked every value in these.
    std::string rules;
    auto add = [&](const std::string& rule) {
      rules += fmt::format("-A {} {}\n", record.chain(), rule);
    };
    if (family == "iptables") {
      add(fmt::format("-p tcp -m conntrack --ctdir REPLY --ctorigdstport {} -j RETURN",
                      gate.probe_port));
      for (const SocketAddress& inside : gate.inside) {
        add(fmt::format("-d {}{} -j RETURN", inside.address,
                        inside.port == 0 ? "" : fmt::format(" -p tcp --dport {}", inside.port)));
      }
    }
    add(fmt::format("-j NFQUEUE --queue-num {}", record.queue));
    change_rules(family, record, fmt::format("{}-I {}\n", rules, record.jump()));
  }
  return record.queue;
}

void remove_gate_rules(const std::string& volume) {
  if (!std::filesystem::exists(gate_record_path(volume))) return;
  const GateRecord record = read_gate_record(gate_record_path(volume));
  for (const std::string& family : ip_families()) {
    const std::string drop_chain = fmt::format("-X {}\n", record.chain());
    try {
      change_rules(family, record, fmt::format("-D {}\n{}", record.jump(), drop_chain));
    } catch (const Error&) {
      change_rules(family, record, drop_chain);  // This works only if there was no jump.
    }
  }
  const std::lock_guard lock(gate_records_mutex);
  std::filesystem::remove(gate_record_path(volume));
}

}  // namespace specreds
