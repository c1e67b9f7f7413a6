#include "volume/hold.h"

#include <algorithm>
#include <future>

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/thread.h"
#include "base/wait.h"
#include "volume/host.h"

namespace specreds {
namespace {

constexpr auto kNftLimit = 10s;

/// Adding first lets the deletion succeed whether or not the table exists.
std::string drop_table(const std::string& table) {
  return fmt::format("add table bridge {0}\ndelete table bridge {0}\n", table);
}

std::string chain(const Hold& hold, const char* hook, bool outbound) {
  const char* own = outbound ? "saddr" : "daddr";
  const char* peer = outbound ? "daddr" : "saddr";
  std::string rules = fmt::format("chain {0} {{\ntype filter hook {0} priority -300\n", hook);
  rules += fmt::format("ether {} != {} accept\nether type arp accept\n", own, hold.mac_address);
  for (const std::string& address : hold.probe_sources) {
    rules += fmt::format("ip {} {} tcp {} {} accept\n", peer, address, outbound ? "sport" : "dport",
                         hold.probe_port);
  }
  return rules + "counter drop\n}\n";
}

/// One transaction. VolumeOptions has checked every value in it.
std::string hold_rules(const std::string& table, const Hold& hold) {
  return fmt::format("{}table bridge {} {{\n{}{}}}\n", drop_table(table), table,
                     chain(hold, "prerouting", true), chain(hold, "postrouting", false));
}

}  // namespace

/// It holds the table's name.
std::filesystem::path hold_marker(const std::string& volume) {
  return std::filesystem::path("/run/specreds/holds") / volume;
}

Hold with_local_aliases(Hold hold) {
  std::set<std::string> own = own_addresses();
  auto& sources = hold.probe_sources;
  if (std::any_of(sources.begin(), sources.end(), [&](const std::string& source) {
        return own.contains(source) || is_loopback(source);
      })) {
    own.insert(sources.begin(), sources.end());
    sources.assign(own.begin(), own.end());
  }
  return hold;
}

void hold_traffic(const std::string& volume, const Hold& hold) {
  std::string table = "specreds_" + hold.mac_address;
  std::erase(table, ':');
  std::filesystem::create_directories(hold_marker(volume).parent_path());
  replace_file(hold_marker(volume), table, Durability::kUntilReboot);
  run({{"nft", hold_rules(table, hold)}}, kNftLimit);
}

void try_out_hold() {
  const Hold sample{"0e:00:00:00:00:00", 1, {"127.0.0.1"}};
  try {
    run({{"nft", "--check", hold_rules("specreds_trial", sample)}}, kNftLimit);
  } catch (const Error& error) {
    if (error.code() == ETIMEDOUT) throw;
    fail(
        error.code(),
        "nftables cannot filter a bridge here; use a kernel with CONFIG_NF_TABLES_BRIDGE ({:.200})",
        error.what());
  }
}

void release_traffic(const std::string& volume, const std::function<void()>& meanwhile) {
  if (!is_held(volume)) return;
  auto other = in_parallel("end-hold", meanwhile);
  run({{"nft", drop_table(read_file(hold_marker(volume)))}}, kNftLimit);
  other.get();
  std::filesystem::remove(hold_marker(volume));
}

bool is_held(const std::string& volume) {
  return std::filesystem::exists(hold_marker(volume));
}

}  // namespace specreds
