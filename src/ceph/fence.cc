#include "ceph/fence.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

/// Longer than osd_client_watch_timeout, 30 seconds by default.
constexpr auto kWatchExpiry = 45s;
constexpr std::uint64_t kPingMilliseconds = 1000;
/// Linux's CEPH_LINGER_ID_START. The cookie of a watch by librados is an address in its process.
constexpr std::uint64_t kFirstKernelCookie = 0xffff000000000000;

std::list<obj_watch_t> list_watchers(Connection& connection, const ImageInfo& info) {
  std::list<obj_watch_t> watchers;
  check(connection.pool().list_watchers(info.header_object(), &watchers),
        "cannot list the watchers of {}", info.spec.str());
  return watchers;
}

/// To librbd, an empty notification means "read the header again". Returns who answered.
ceph::bufferlist ping(Connection& connection, const ImageInfo& info) {
  ceph::bufferlist empty;
  ceph::bufferlist reply;
  const int result =
      connection.pool().notify2(info.header_object(), empty, kPingMilliseconds, &reply);
  if (result != -ETIMEDOUT) check(result, "cannot notify the watchers of {}", info.spec.str());
  return reply;
}

bool answers(Connection& connection, const ImageInfo& info, const obj_watch_t& watcher) {
  ceph::bufferlist reply = ping(connection, info);
  if (reply.length() == 0) return false;
  std::vector<librados::notify_ack_t> acks;
  std::vector<librados::notify_timeout_t> timeouts;
  connection.pool().decode_notify_response(reply, &acks, &timeouts);
  return std::any_of(acks.begin(), acks.end(), [&](const auto& ack) {
    return ack.notifier_id == static_cast<std::uint64_t>(watcher.watcher_id);
  });
}

}  // namespace

int change_blocklist(librados::Rados& rados, std::string_view operation, const std::string& address,
                     std::chrono::seconds length) {
  return rados.mon_command(
      fmt::format(R"({{"prefix":"osd blocklist","blocklistop":"{}","addr":{},"expire":{}.0}})",
                  operation, json_string(address), length.count()),
      {}, nullptr, nullptr);
}

void fence(Connection& connection, const std::string& address) {
  // Without a nonce, an entry would cover every client on that machine.
  if (address.find('/') == std::string::npos || address.ends_with("/0")) {
    fail(EINVAL, "will not fence '{}': it is not the address of one client", address);
  }
  const int result = change_blocklist(connection.rados(), "add", address);
  if (result == -EACCES || result == -EPERM) {
    fail(EACCES, "this Ceph user may not blocklist {}: give it the caps mon 'profile rbd'",
         address);
  }
  check(result, "cannot blocklist {}", address);
  connection.wait_for_latest_map();
}

std::vector<std::string> watchers_of(Connection& connection, const ImageInfo& info,
                                     Watchers which) {
  std::vector<std::string> addresses;
  for (const auto& watcher : list_watchers(connection, info)) {
    if (which == Watchers::kOfTheKernel && watcher.cookie < kFirstKernelCookie) continue;
    addresses.push_back(plain_address(watcher.addr));
  }
  return addresses;
}

bool is_watching(Connection& connection, const ImageInfo& info, const std::string& address) {
  const auto watchers = watchers_of(connection, info);
  return std::find(watchers.begin(), watchers.end(), address) != watchers.end();
}

bool answers_now(Connection& connection, const ImageInfo& info, const std::string& address) {
  const auto watchers = list_watchers(connection, info);
  return std::any_of(watchers.begin(), watchers.end(), [&](const auto& watcher) {
    return plain_address(watcher.addr) == address && answers(connection, info, watcher);
  });
}

bool is_alive(Connection& connection, const ImageInfo& info, const std::string& address) {
  bool listed = true;
  // A client that keeps its watch for all that time is alive, whether it answers or not.
  (void)wait_until(kWatchExpiry, [&] {
    const auto watchers = list_watchers(connection, info);
    const auto watcher = std::find_if(watchers.begin(), watchers.end(), [&](const auto& one) {
      return plain_address(one.addr) == address;
    });
    listed = watcher != watchers.end();
    return !listed || answers(connection, info, *watcher);
  });
  return listed;
}

void announce_header_change(Connection& connection, const ImageInfo& info) {
  ping(connection, info);
}

std::optional<librados::locker_t> lock_holder(Connection& connection, const ImageInfo& info) {
  int exclusive = 0;
  std::string tag;
  std::list<librados::locker_t> lockers;
  check(
      connection.pool().list_lockers(info.header_object(), "rbd_lock", &exclusive, &tag, &lockers),
      "cannot read the lock of {}", info.spec.str());
  if (lockers.empty()) return std::nullopt;
  if (lockers.size() > 1) {
    fail(EBUSY, "{} has {} shared locks; see: rbd lock list {}", info.spec.str(), lockers.size(),
         info.spec.str());
  }
  lockers.front().address = plain_address(lockers.front().address);
  return lockers.front();
}

}  // namespace specreds
