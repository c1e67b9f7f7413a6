#include "volume/host.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <ifaddrs.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <functional>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/wait.h"
#include "device/guard_rules.h"
#include "volume/boot.h"
#include "volume/hold.h"

namespace specreds {
namespace {

constexpr auto kLookInterval = 1s;
constexpr auto kLoginInterval = 60s;
constexpr auto kFailedLoginInterval = 5s;

void require_program(const std::string& name, const char* package) {
  const char* path = std::getenv("PATH");  // NOLINT(concurrency-mt-unsafe)
  for (const std::string& directory : split(path != nullptr ? path : "/bin:/usr/bin", ":")) {
    if (access(fmt::format("{}/{}", directory, name).c_str(), X_OK) == 0) return;
  }
  fail(ENOENT, "the volume driver finds no {} in its PATH; install the package {}", name, package);
}

void require_device(const char* path, const char* module) {
  const Descriptor device(open(path, O_RDWR | O_CLOEXEC));
  if (device.get() >= 0) return;
  const int code = errno;
  fail(code, "cannot open {} ({}); run: modprobe {}", path, errno_text(code), module);
}

std::string complaint_of(const std::function<void()>& test) {
  try {
    test();
    return "";
  } catch (const std::exception& error) {
    return error.what();
  }
}

}  // namespace

std::set<std::string> own_addresses() {
  ifaddrs* first = nullptr;
  check_system(getifaddrs(&first), "cannot list this host's addresses");
  const std::unique_ptr<ifaddrs, decltype(&freeifaddrs)> owner(first, freeifaddrs);
  std::set<std::string> addresses;
  for (const ifaddrs* entry = first; entry != nullptr; entry = entry->ifa_next) {
    if (entry->ifa_addr == nullptr || entry->ifa_addr->sa_family != AF_INET) continue;
    sockaddr_in address{};
    std::memcpy(&address, entry->ifa_addr, sizeof address);
    std::array<char, INET_ADDRSTRLEN> text{};
    addresses.insert(inet_ntop(AF_INET, &address.sin_addr, text.data(), text.size()));
  }
  return addresses;
}

HostSurvey::HostSurvey(CephArguments ceph, CephArguments other_site)
    : ceph_(std::move(ceph)), other_site_(std::move(other_site)) {
  look();
  looker_ = Thread("host-survey", [this](const std::stop_token& stop) {
    while (pause_unless_stopped(kLookInterval, stop)) look();
  });
  login_ = Thread("login-check", [this](const std::stop_token& stop) { keep_logging_in(stop); });
}

Json HostSurvey::to_json() const {
  const MutexLock lock(mutex_);
  Json host = found_;
  if (host["cannot_mount"].get<std::string>().empty()) host["cannot_mount"] = cannot_log_in_;
  if (const auto reaches = other_site_.reaches()) host["reaches_other_site"] = *reaches;
  return host;
}

void HostSurvey::look() {
  Json found{{"can_guess", true}};
  complaint_of([&] { found["addresses"] = own_addresses(); });
  found["cannot_mount"] = complaint_of([] {
    require_open_host();
    require_device("/dev/fuse", "fuse");
    require_device("/dev/loop-control", "loop");
  });
  found["cannot_hold"] = complaint_of([&] {
    require_program("nft", "nftables");
    // A trial takes the lock that a real hold needs, so it is not repeated without reason.
    if (hold_has_worked_) return;
    try_out_hold();
    try_out_inner_hold();
    hold_has_worked_ = true;
  });
  found["cannot_gate"] = complaint_of([&] {
    for (const std::string& family : ip_families()) {
      require_program(family, "iptables");
      require_program(family + "-restore", "iptables");
    }
    if (!gate_has_worked_) try_out_gate();
    gate_has_worked_ = true;
  });
  const MutexLock lock(mutex_);
  found_ = std::move(found);
}

void HostSurvey::keep_logging_in(const std::stop_token& stop) {
  std::string problem;
  do {
    problem = complaint_of([&] {
      // From the files as they are now, which is how the next device's server will start.
      const Cluster cluster(ceph_, Cluster::kControlTimeout);
      try {
        (void)cluster.connect();
      } catch (const Error& error) {
        // A Ceph that is down is no lack of this host's.
        if (error.code() != ETIMEDOUT) throw;
      }
    });
    const MutexLock lock(mutex_);
    cannot_log_in_ = problem;
  } while (pause_unless_stopped(problem.empty() ? kLoginInterval : kFailedLoginInterval, stop));
}

}  // namespace specreds
