// Taking entries off the blocklist again.
//
// An entry may go only when its client can never write again, and only the client's own machine can
// know that. So each connection holds a lock on a file named after its address. The kernel drops
// the lock when the process or the machine dies; a file without one is proof of a closed
// connection.
#pragma once

#include <chrono>
#include <filesystem>
#include <stop_token>
#include <string>
#include <vector>

#include "base/files.h"
#include "ceph/cluster.h"

namespace specreds {

/// Destroy it after its connection. If the state directory is not writable it records nothing, and
/// a fence of that connection stays.
class LedgerEntry {
 public:
  LedgerEntry() = default;
  ~LedgerEntry();
  LedgerEntry(const LedgerEntry&) = delete;
  LedgerEntry& operator=(const LedgerEntry&) = delete;

  void open(librados::Rados& rados);
  /// The connection was handed back in good order, so nobody will fence it.
  void mark_unfenced() { unfenced_ = true; }

 private:
  std::filesystem::path path_;
  Descriptor lock_;
  bool unfenced_ = false;
};

/// Longer than TCP goes on resending a closed socket's data.
inline constexpr std::chrono::seconds kUnfenceGrace{3600};

/// Removes the entries of this machine's connections that were found closed at least `grace` ago.
/// Returns their addresses.
std::vector<std::string> unfence_closed(librados::Rados& rados, std::chrono::seconds grace);

/// Calls unfence_closed() now and then, until asked to stop. Failures are logged.
void keep_unfencing(const Cluster& cluster, const std::stop_token& stop);

/// Removes every SpecREDS entry of a machine that the caller knows to be gone for good.
std::vector<std::string> unfence_machine(librados::Rados& rados, const std::string& ip_address);

/// Whether this Ceph user may add and remove entries. Changes nothing.
struct BlocklistRights {
  bool may_add = false;
  bool may_remove = false;
};
BlocklistRights blocklist_rights(librados::Rados& rados);

}  // namespace specreds
