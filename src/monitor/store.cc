#include "monitor/store.h"

#include <array>

#include "base/error.h"
#include "base/json.h"
#include "ceph/connection.h"
#include "ceph/fence.h"

namespace specreds {
namespace {

constexpr const char* kLease = "leader";
constexpr const char* kLeaderXattr = "specreds.leader";
constexpr int kLeaderVersion = 1;
constexpr std::uint64_t kPageEntries = 512;

}  // namespace

Store::Store(const Cluster& cluster, const ImageSpec& group)
    : rados_(cluster.connect()),
      group_(group.name),
      connection_(std::make_unique<Connection>(rados_, group)),
      even_if_full_(std::make_unique<Connection>(rados_, group)) {
  even_if_full_->pool().set_pool_full_try();
}

Store::~Store() = default;

const std::string& Store::address() const {
  return connection_->address();
}

std::string Store::object(const char* kind) const {
  return fmt::format("specreds_{}.{}", kind, group_);
}

std::string Store::object(Table table) const {
  return object(std::array{"services", "status", "history", "commands", "output", "drills"}.at(
      static_cast<std::size_t>(table)));
}

Store::Entries Store::read(Table table, const std::string& key_prefix, std::size_t limit) {
  Entries entries;
  for (bool more = true; more && entries.size() < limit;) {
    std::map<std::string, ceph::bufferlist> page;
    const int result = connection_->pool().omap_get_vals2(
        object(table), entries.empty() ? "" : entries.rbegin()->first, key_prefix,
        std::min<std::uint64_t>(kPageEntries, limit), &page, &more);
    if (result == -ENOENT) break;
    check(result, "cannot read {} from Ceph", object(table));
    for (const auto& [key, value] : page) entries[key] = value.to_str();
  }
  return entries;
}

void Store::write(Table table, const Entries& entries) {
  std::map<std::string, ceph::bufferlist> values;
  std::set<std::string> removed;
  for (const auto& [key, value] : entries) {
    if (value.empty()) removed.insert(key);
    if (!value.empty()) values[key].append(value);
  }
  librados::ObjectWriteOperation operation;
  operation.omap_set(values);
  if (!removed.empty()) operation.omap_rm_keys(removed);
  // A failover begins with a write to this table, and must not begin in a full pool.
  Connection& connection = table == Table::kServices ? *connection_ : *even_if_full_;
  const int result = connection.pool().operate(object(table), &operation);
  if (result == -ETIMEDOUT)
    fail(ETIMEDOUT, "Ceph does not take writes: the pool is full, or its OSDs are down");
  if (result == -EPERM)
    fail(EPERM, "this Ceph user may not write to pool {}", connection.spec().pool);
  check(result, "cannot write {} to Ceph", object(table));
}

bool Store::take_lock(const std::string& object, const std::string& lock, const std::string& holder,
                      std::chrono::seconds length, bool renew) {
  timeval duration{length.count(), 0};
  const int result = even_if_full_->pool().lock_exclusive(
      object, lock, holder, "", &duration,
      renew ? LIBRADOS_LOCK_FLAG_MUST_RENEW : LIBRADOS_LOCK_FLAG_MAY_RENEW);
  if (result == -EBUSY || (renew && result == -ENOENT)) return false;
  return check(result, "cannot take the {} in Ceph", lock == kLease ? "lease" : "lock") == 0;
}

bool Store::lock(const std::string& key, std::chrono::seconds length, bool renew) {
  return take_lock(object("locks"), key, "", length, renew);
}

void Store::unlock(const std::string& key) {
  even_if_full_->pool().unlock(object("locks"), key, "");
}

bool Store::lease(const std::string& name, std::chrono::seconds length, bool renew) {
  return take_lock(object("monitor"), kLease, name, length, renew);
}

void Store::end_lease() {
  if (const auto holder = leader(); holder && holder->address == address()) {
    even_if_full_->pool().unlock(object("monitor"), kLease, holder->name);
  }
}

std::optional<Leader> Store::leader() {
  int exclusive = 0;
  std::string tag;
  std::list<librados::locker_t> lockers;
  const int result =
      connection_->pool().list_lockers(object("monitor"), kLease, &exclusive, &tag, &lockers);
  if (result != -ENOENT) check(result, "cannot read the lease from Ceph");
  if (lockers.empty()) return std::nullopt;
  return Leader{lockers.front().cookie, plain_address(lockers.front().address)};
}

void Store::fence_last_leader() {
  librados::IoCtx& pool = even_if_full_->pool();
  ceph::bufferlist last;
  const int result = pool.getxattr(object("monitor"), kLeaderXattr, last);
  if (result != -ENODATA) {
    check(result, "cannot read the last leader from Ceph");
    const std::string other =
        parse_versioned(last.to_str(), kLeaderVersion, "the leader's record").at("address");
    // After a long pause, the "last" leader could be our successor.
    if (const auto holder = leader(); !holder || holder->address != address())
      fail(ESTALE, "the lease ran out");
    if (other != address()) fence(*connection_, other);
  }
  ceph::bufferlist self;
  self.append(to_text({{"version", kLeaderVersion}, {"address", address()}}));
  librados::ObjectWriteOperation operation;
  operation.cmpxattr(kLeaderXattr, LIBRADOS_CMPXATTR_OP_EQ, last);
  operation.setxattr(kLeaderXattr, self);
  check(pool.operate(object("monitor"), &operation), "cannot become the leader");
  connection_->wait_for_latest_map();
}

}  // namespace specreds
