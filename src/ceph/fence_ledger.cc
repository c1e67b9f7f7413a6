#include "ceph/fence_ledger.h"

#include <fcntl.h>
#include <sys/file.h>

#include <algorithm>
#include <map>

#include "base/error.h"
#include "base/json.h"
#include "base/log.h"
#include "base/wait.h"
#include "ceph/connection.h"
#include "ceph/fence.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;
using std::chrono::system_clock;

constexpr int kEntryVersion = 1;
/// A dead writer is fenced only by the next client of its image, which can be much later.
constexpr std::chrono::days kKeepUnfenced{90};
/// Stock clients fence for an hour, and SpecREDS for ten years.
constexpr int kOursIfYearsLeft = 2;

fs::path directory_of(librados::Rados& rados) {
  std::string fsid;
  check(rados.cluster_fsid(&fsid), "cannot read the cluster's id");
  return state_directory() / "connections" / fsid;
}

/// When each entry expires, as ISO 8601 text, by address.
std::map<std::string, std::string> read_blocklist(librados::Rados& rados) {
  ceph::bufferlist output;
  check(rados.mon_command(R"({"prefix":"osd blocklist ls","format":"json"})", {}, &output, nullptr),
        "cannot read the blocklist");
  // Some releases print a second array, of ranges, straight after the first.
  Json entries;
  std::istringstream(output.to_str()) >> entries;
  std::map<std::string, std::string> expiries;
  for (const Json& entry : entries) {
    expiries[plain_address(entry.at("addr").get<std::string>())] = entry.at("until");
  }
  return expiries;
}

void unfence(librados::Rados& rados, const std::string& address) {
  const int result = change_blocklist(rados, "rm", address);
  if (result == -EACCES) {
    fail(EACCES, "this Ceph user may not remove blocklist entries: add to its mon caps: {}",
         kUnfenceCap);
  }
  check(result, "cannot take {} off the blocklist", address);
}

std::int64_t seconds_now() {
  return system_clock::to_time_t(system_clock::now());
}

}  // namespace

void LedgerEntry::open(librados::Rados& rados) {
  try {
    const std::string address = plain_address(rados.get_addrs());
    std::string name = address;
    std::replace(name.begin(), name.end(), '/', '_');
    const fs::path path = directory_of(rados) / (name + ".json");
    fs::create_directories(path.parent_path());
    // Locked before it has its name.
    const fs::path draft = path.native() + ".new";
    lock_ = Descriptor::open(draft, O_WRONLY | O_CREAT | O_TRUNC);
    check_system(flock(lock_.get(), LOCK_EX | LOCK_NB), "cannot lock {}", draft.c_str());
    lock_.write_all(to_text({{"version", kEntryVersion}, {"address", address}}), draft.native());
    fs::rename(draft, path);
    path_ = path;
  } catch (const std::exception&) {
    lock_.reset();
  }
}

LedgerEntry::~LedgerEntry() {
  std::error_code ignored;
  if (unfenced_ && !path_.empty()) fs::remove(path_, ignored);
}

std::vector<std::string> unfence_closed(librados::Rados& rados, std::chrono::seconds grace) {
  std::vector<std::string> removed;
  const fs::path directory = directory_of(rados);
  if (!fs::exists(directory)) return removed;
  const auto blocklist = read_blocklist(rados);
  for (const fs::path& path : std::vector<fs::path>(fs::directory_iterator(directory), {})) {
    const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
    if (path.extension() != ".json" || flock(file.get(), LOCK_EX | LOCK_NB) != 0) continue;
    const std::string text = file.read_all(kMaxSmallFileBytes, path.native());
    if (text.empty()) {  // A power cut came before its content reached the disk.
      fs::remove(path);
      continue;
    }
    Json entry = parse_versioned(text, kEntryVersion, path.native());
    if (!entry.contains("found_closed")) {
      entry["found_closed"] = seconds_now();
      replace_file(path, to_text(entry));
    }
    const std::chrono::seconds age(seconds_now() - entry["found_closed"].get<std::int64_t>());
    const std::string address = entry.at("address");
    if (age >= grace && blocklist.contains(address)) {
      unfence(rados, address);
      removed.push_back(address);
    } else if (age < std::max<std::chrono::seconds>(grace, kKeepUnfenced)) {
      continue;
    }
    fs::remove(path);
  }
  return removed;
}

void keep_unfencing(const Cluster& cluster, const std::stop_token& stop) {
  while (pause_unless_stopped(kUnfenceGrace / 4, stop)) {
    try {
      for (const std::string& address : unfence_closed(*cluster.connect(), kUnfenceGrace)) {
        log::info("blocklist", "removed {}, whose connection is closed", address);
      }
    } catch (const std::exception& error) {
      log::warning("blocklist", "{}", error.what());
    }
  }
}

std::vector<std::string> unfence_machine(librados::Rados& rados, const std::string& ip_address) {
  const std::chrono::year_month_day today(
      std::chrono::floor<std::chrono::days>(system_clock::now()));
  const std::string horizon = std::to_string(static_cast<int>(today.year()) + kOursIfYearsLeft);
  std::vector<std::string> removed;
  for (const auto& [address, until] : read_blocklist(rados)) {
    const bool of_machine =
        address.starts_with(ip_address + ":") || address.starts_with("[" + ip_address + "]:");
    if (!of_machine || address.ends_with("/0") || until < horizon) continue;
    unfence(rados, address);
    removed.push_back(address);
  }
  return removed;
}

BlocklistRights blocklist_rights(librados::Rados& rados) {
  // The monitor checks the caps before it parses the address, and this one does not parse.
  auto allowed = [&](const char* operation) {
    const int result = change_blocklist(rados, operation, "nobody/1");
    if (result != -EACCES && result != -EINVAL) check(result, "cannot ask Ceph's monitors");
    return result != -EACCES;
  };
  return {allowed("add"), allowed("rm")};
}

}  // namespace specreds
