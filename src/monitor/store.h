// What a group of monitors keeps in RADOS; docs/formats.md has the layout.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "ceph/cluster.h"

namespace specreds {

class Connection;

/// Each is one object, with JSON values in its omap.
enum class Table { kServices, kStatus, kHistory, kCommands, kOutput, kDrills };

struct Leader {
  std::string name;
  std::string address;  ///< Of its RADOS connection, which is new for every term.
};

/// The calls block and throw Error. Any thread may make them.
class Store {
 public:
  using Entries = std::map<std::string, std::string>;

  Store(const Cluster& cluster, const ImageSpec& group);
  ~Store();
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;

  [[nodiscard]] const std::shared_ptr<librados::Rados>& rados() const { return rados_; }
  [[nodiscard]] const std::string& address() const;

  Entries read(Table table, const std::string& key_prefix = {}, std::size_t limit = 200'000);
  /// An empty value removes its key.
  void write(Table table, const Entries& entries);

  /// Takes or renews this connection's lock of that name. False if another has it, or it ran out.
  bool lock(const std::string& key, std::chrono::seconds length, bool renew);
  /// If this fails, the lock runs out.
  void unlock(const std::string& key);

  /// Takes or renews the lease. False if another has it.
  bool lease(const std::string& name, std::chrono::seconds length, bool renew);
  void end_lease();
  /// Whoever has the lease now.
  std::optional<Leader> leader();
  /// For a new holder of the lease: fences the last leader, so that nothing it still sends to Ceph
  /// has any effect. Read the tables only after this.
  void fence_last_leader();

 private:
  bool take_lock(const std::string& object, const std::string& lock, const std::string& holder,
                 std::chrono::seconds length, bool renew);
  [[nodiscard]] std::string object(const char* kind) const;
  [[nodiscard]] std::string object(Table table) const;

  std::shared_ptr<librados::Rados> rados_;
  std::string group_;
  std::unique_ptr<Connection> connection_;
  /// Gets through to a full pool, so that there is still a leader to say so.
  std::unique_ptr<Connection> even_if_full_;
};

}  // namespace specreds
