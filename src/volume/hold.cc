#include "volume/hold.h"

#include <filesystem>

#include "base/error.h"
#include "base/files.h"
#include "base/process.h"
#include "base/wait.h"

namespace specreds {
namespace {

constexpr auto kNftLimit = 10s;

/// Holds the table's name. It is made before the rules and removed after them.
std::filesystem::path marker_of(const std::string& volume) {
  return std::filesystem::path("/run/specreds/holds") / volume;
}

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

}  // namespace

void hold_traffic(const std::string& volume, const Hold& hold) {
  std::string table = "specreds_" + hold.mac_address;
  std::erase(table, ':');
  std::filesystem::create_directories(marker_of(volume).parent_path());
  replace_file(marker_of(volume), table, Durability::kUntilReboot);
  // One transaction. VolumeOptions has checked every value in it.
  run({{"nft", fmt::format("{}table bridge {} {{\n{}{}}}\n", drop_table(table), table,
                           chain(hold, "prerouting", true), chain(hold, "postrouting", false))}},
      kNftLimit);
}

void release_traffic(const std::string& volume) {
  if (!is_held(volume)) return;
  run({{"nft", drop_table(read_file(marker_of(volume)))}}, kNftLimit);
  std::filesystem::remove(marker_of(volume));
}

bool is_held(const std::string& volume) {
  return std::filesystem::exists(marker_of(volume));
}

}  // namespace specreds
