#include "volume/old_gates.h"

#include <filesystem>
#include <map>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/process.h"
#include "base/wait.h"
#include "device/guard_rules.h"

namespace specreds {
namespace {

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

/// It is removed after the rules.
std::filesystem::path gate_record_path(const std::string& volume) {
  return std::filesystem::path(kGateDirectory) / (volume + ".json");
}

GateRecord read_gate_record(const std::filesystem::path& path) {
  const Json json = parse_versioned(read_file(path), kGateRecordVersion, path.native());
  return {json.at("queue"), json.at("mac_address"), json.at("rules")};
}

/// Held while a gate's record and rules change.
Mutex gates_mutex;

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
  const MutexLock lock(gates_mutex);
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

void remove_gate_rules(const std::string& volume) {
  if (!std::filesystem::exists(gate_record_path(volume))) return;
  const MutexLock lock(gates_mutex);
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
