#include "volume/gate_rules.h"

#include <filesystem>
#include <fstream>
#include <map>
#include <mutex>
#include <set>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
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
  std::map<std::string, std::string> rules;  // Of its chain, for each of ip_families().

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
  return {json.at("queue"), json.at("mac_address"), json.at("rules")};
}

/// Held while a gate's record and rules change.
std::mutex gates_mutex;

/// By volume.
std::map<std::string, GateRecord> read_gate_records() {
  std::map<std::string, GateRecord> records;
  if (!std::filesystem::exists(kGateDirectory)) return records;
  for (const auto& entry : std::filesystem::directory_iterator(kGateDirectory)) {
    if (entry.path().extension() != ".json") continue;
    records.emplace(entry.path().stem(), read_gate_record(entry.path()));
  }
  return records;
}

std::uint16_t free_queue() {
  std::set<unsigned> taken;
  for (const auto& entry : read_gate_records()) taken.insert(entry.second.queue);
  // The server of an abandoned disk still listens on its queue.
  std::ifstream listeners("/proc/net/netfilter/nfnetlink_queue");
  for (std::string line; std::getline(listeners, line);) taken.insert(std::stoi(line));
  if (taken.size() >= kMaxGates) fail(EMFILE, "this host has {} gates already", kMaxGates);
  std::uint16_t queue = kFirstQueue;
  while (taken.contains(queue)) ++queue;
  return queue;
}

/// One transaction. It makes the chain, or empties it.
void change_rules(const std::string& family, const GateRecord& record, const std::string& rules) {
  const auto path = std::filesystem::path(kGateDirectory) / (record.chain() + ".rules");
  replace_file(path, fmt::format("*mangle\n:{} - [0:0]\n{}COMMIT\n", record.chain(), rules),
               Durability::kUntilReboot);
  run({{family + "-restore", "--wait", "--noflush", path}}, kIptablesLimit);
  std::filesystem::remove(path);
}

/// Also takes away the jump to the chain, if there is one.
void replace_rules(const std::string& family, const GateRecord& record, const std::string& rules) {
  try {
    change_rules(family, record, fmt::format("-D {}\n{}", record.jump(), rules));
  } catch (const Error&) {
    change_rules(family, record, rules);
  }
}

std::string rules_with_jump(const std::string& family, const GateRecord& record) {
  return fmt::format("{}-I {}\n", record.rules.at(family), record.jump());
}

bool has_jump(const std::string& family, const GateRecord& record) {
  try {
    run({{family, "--wait", "-t", "mangle", "-C", "PREROUTING", "-m", "mac", "--mac-source",
          record.mac_address, "-j", record.chain()}},
        kIptablesLimit);
    return true;
  } catch (const Error&) {
    return false;
  }
}

/// A flush takes every gate's rules at once, so one gate is looked at in each turn.
void mend_gates(std::size_t turn) {
  const std::lock_guard lock(gates_mutex);
  const auto records = read_gate_records();
  if (records.empty()) return;
  const GateRecord& sample =
      std::next(records.begin(), static_cast<std::ptrdiff_t>(turn % records.size()))->second;
  for (const std::string& family : ip_families()) {
    if (has_jump(family, sample)) continue;
    for (const auto& [volume, record] : records) {
      replace_rules(family, record, rules_with_jump(family, record));
      log::error(volume, "its gate's {} rules were gone, and are back; replies may have left early",
                 family);
    }
  }
}

}  // namespace

std::vector<std::string> ip_families() {
  if (std::filesystem::exists("/proc/sys/net/ipv6")) return {"iptables", "ip6tables"};
  return {"iptables"};
}

void require_bridged_traffic_filtered(const std::string& family) {
  const std::string setting = "/proc/sys/net/bridge/bridge-nf-call-" + family;
  if (!std::filesystem::exists(setting) || trim(read_file(setting)) != "1") {
    fail(EOPNOTSUPP,
         "a gate needs bridged traffic to be filtered; run: modprobe br_netfilter && sysctl "
         "net.bridge.bridge-nf-call-{}=1",
         family);
  }
}

std::uint16_t add_gate_rules(const std::string& volume, const GateSetting& gate) {
  const std::lock_guard lock(gates_mutex);
  GateRecord record{free_queue(), gate.mac_address};
  for (const std::string& family : ip_families()) {
    require_bridged_traffic_filtered(family);
    // VolumeOptions has checked every value in these.
    auto add = [&](const std::string& rule) {
      record.rules[family] += fmt::format("-A {} {}\n", record.chain(), rule);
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
  }
  std::filesystem::create_directories(kGateDirectory);
  replace_file(gate_record_path(volume),
               to_text({{"version", kGateRecordVersion},
                        {"queue", record.queue},
                        {"mac_address", record.mac_address},
                        {"rules", record.rules}}),
               Durability::kUntilReboot);
  for (const std::string& family : ip_families()) {
    change_rules(family, record, rules_with_jump(family, record));
  }
  return record.queue;
}

void remove_gate_rules(const std::string& volume) {
  if (!std::filesystem::exists(gate_record_path(volume))) return;
  const std::lock_guard lock(gates_mutex);
  const GateRecord record = read_gate_record(gate_record_path(volume));
  for (const std::string& family : ip_families()) {
    replace_rules(family, record, fmt::format("-X {}\n", record.chain()));
  }
  std::filesystem::remove(gate_record_path(volume));
}

void keep_gate_rules(const std::stop_token& stop) {
  std::string last_problem;
  for (std::size_t turn = 0; pause_unless_stopped(1s, stop); ++turn) {
    try {
      mend_gates(turn);
      last_problem.clear();
    } catch (const std::exception& error) {
      if (std::exchange(last_problem, error.what()) != error.what()) {
        log::error("volume-driver", "cannot put back the rules of a gate: {}", error.what());
      }
    }
  }
}

}  // namespace specreds
