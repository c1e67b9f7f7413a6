// What a block device is served from: a disk as it is, or a disk behind a write log.
#pragma once

#include "base/replication.h"
#include "disk/disk.h"
#include "replica/mode.h"

namespace specreds {

struct CommitOptions {
  CommitMode mode = CommitMode::kLocal;
  CephArguments other_site;
  std::vector<ImageSpec> members;  ///< The group's other disks.
  /// A child behind a log keeps its writes in memory, so nothing may hear from its application
  /// until the health says that it is the parent.
  bool held = false;
};

/// The I/O is as Disk's, except that a completion may run inside the call, and that a pipelined
/// write is durable only once when_safe() says so.
class Backing {
 public:
  struct Health {
    DiskPhase phase = DiskPhase::kParent;
    std::chrono::milliseconds stalled_for{0};  ///< By this site's Ceph.
    bool has_log = false;
    Replication replication;
    bool writes_behind = false;  ///< Until end_recovery(), or until the phase is kParent.
  };

  virtual ~Backing() = default;
  virtual void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) = 0;
  virtual void write(std::uint64_t offset, std::span<const char> data,
                     Disk::Completion completion) = 0;
  virtual void write_zeroes(std::uint64_t offset, std::uint64_t length,
                            Disk::Completion completion) = 0;
  /// Calls `release`, on any thread, once all that an outgoing packet could depend on is safe.
  /// If the disk is lost first, it never does.
  virtual void when_safe(std::function<void()> release) = 0;
  /// Likewise, but it waits for no write: only until the other site cannot be serving clients.
  virtual void when_active(std::function<void()> release) = 0;

  /// As in Disk. Only one that has no log can be opened unclaimed.
  virtual void claim(std::uint64_t /*generation*/) {}
  /// As in Disk.
  virtual void set_backlog(bool /*has_backlog*/) {}
  /// No later write becomes durable before those that have completed. False if that holds anyway,
  /// from now on.
  virtual bool add_barrier() { return false; }
  /// Ends what only a held backup may do, and returns once its I/O is as described above. Throws if
  /// it never will be.
  virtual void end_recovery() {}

  [[nodiscard]] virtual std::uint64_t size_bytes() = 0;
  [[nodiscard]] virtual Health health() = 0;
  /// Afterwards no callback runs. Destroying it may still wait for the other site to time out.
  virtual void close() = 0;
};

/// Throws as Disk does. A parent in the mode kLocal first applies and ends any log that it finds.
std::unique_ptr<Backing> open_backing(const Cluster& cluster, const ImageSpec& spec,
                                      const DiskOptions& options, const CommitOptions& commit);

}  // namespace specreds
