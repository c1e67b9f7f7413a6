// An open parent or child. With superposition.h, this is the whole interface of src/disk.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "ceph/cluster.h"

namespace specreds {

class Connection;

enum class Role { kParent, kChild };

/// Reads "parent" or "child". Throws EINVAL.
Role parse_role(std::string_view text);

enum class DiskPhase {
  kParent,  ///< Also a child that has learnt of its promotion.
  kChild,
  kLost,  ///< Deposed or discarded. All I/O fails with ESHUTDOWN.
};

struct SnapshotHooks {
  std::function<bool()> before;  ///< It may block. False makes the snapshot fail.
  std::function<void()> after;   ///< It must not, and may come without `before`.
};

struct DiskOptions {
  Role role = Role::kParent;
  /// For a child: the generation to open once it is sealed, or 0 for whichever is open.
  std::uint64_t generation = 0;
  /// If set, opens the image with this id, whatever its name is now.
  std::string image_id;
  /// Called when the size or the phase has changed, on one of the disk's threads. Must not block.
  std::function<void()> on_change;
  /// About how much memory may go to knowing what the overlays hold.
  std::size_t index_bytes = 48U << 20;
  /// The caller sees to the image's write log. Otherwise, an image with one is refused: EUCLEAN.
  bool knows_log = false;
  SnapshotHooks snapshots;
  /// If set, opens the pool with this id, whatever its name is now.
  std::optional<std::int64_t> pool_id;
  /// For a parent that is opened only to fold: it does so although Ceph counts the pool as full.
  bool folds_in_full_pool = false;
  /// For a parent that may be mounted. While a stock client uses the image, it is refused: EBUSY.
  /// Otherwise it takes the lock from that client, as stock librbd does.
  bool yields_to_stock_clients = false;
  /// For a child whose generation has yet to begin. Until claim() it tells the tracker nothing and
  /// takes no write, and its reads are guesses: a parent may be changing what they return.
  bool is_unclaimed = false;
};

/// Any thread may submit I/O, at any offset and length. A write is durable when it completes.
/// Overlapping writes land in the order of submission. A fence by `super` only delays I/O, and so
/// does an unreachable cluster, for as long as that lasts. An open disk stays with its pool and its
/// image if they are renamed.
///
/// Completions get 0 or a negative errno; -EINVAL is for a range past the end. They run one at a
/// time, never inside the call that submits them. They may submit more, and must not block.
/// Submitting blocks while kMaxOpenRequests are open, except from a completion.
class Disk {
 public:
  using Completion = std::function<void(int)>;
  static constexpr std::size_t kMaxOpenRequests = 1024;
  static constexpr std::size_t kMaxWriteBytes = 1U << 30;

  /// Opens on a connection of its own. Throws Error: EBUSY if a live client has the parent, and
  /// ENOENT if there is no such image or child. A child fences the child that was open before.
  Disk(const Cluster& cluster, const ImageSpec& spec, DiskOptions options = {});
  ~Disk();
  Disk(const Disk&) = delete;
  Disk& operator=(const Disk&) = delete;

  /// `target` must live until the completion.
  void read(std::uint64_t offset, std::span<char> target, Completion completion);
  /// Copies `data` before it returns.
  void write(std::uint64_t offset, std::span<const char> data, Completion completion);
  /// One write of `pattern` over and over. Its length does not decide the memory that it takes.
  void write_same(std::uint64_t offset, std::uint64_t length, std::span<const char> pattern,
                  Completion completion);
  void write_zeroes(std::uint64_t offset, std::uint64_t length, Completion completion);
  /// Frees space where it can. Unlike stock RBD's, the whole range then reads as zeroes.
  void discard(std::uint64_t offset, std::uint64_t length, Completion completion) {
    write_zeroes(offset, length, std::move(completion));
  }
  /// Completes after every request that was submitted before it, reads too, as librbd's does.
  void flush(Completion completion);

  /// Makes an unclaimed disk the child of `generation`, once that is sealed. The reads that are
  /// submitted afterwards are a child's. It throws as the constructor does, and the disk is then
  /// lost.
  void claim(std::uint64_t generation);
  /// Says whether more writes are waiting above this disk. While they are, a promoted child takes
  /// no lock and does not fold: it goes on making overlays, which is faster. A fence ends that.
  void set_backlog(bool has_backlog);

  [[nodiscard]] std::uint64_t size_bytes() const;
  [[nodiscard]] DiskPhase phase() const;
  /// The one that it opened as a child, or 0.
  [[nodiscard]] std::uint64_t generation() const;
  /// For how long Ceph has kept this disk waiting: for its oldest request, or for the tracker.
  [[nodiscard]] std::chrono::milliseconds stalled_for() const;
  /// Whether this is the registered writer, and has the lock.
  [[nodiscard]] bool is_writer() const;
  /// Whether stock librbd would read something other than this disk does.
  [[nodiscard]] bool has_overlays() const;
  /// Blocks until the answers above reflect what happened before the call. `will_write` is for a
  /// parent that is about to change the image by other means; it sets the dirty bit.
  void refresh(bool will_write = false);

  /// For a parent's writes to objects beside the image, which a super must fence too. Sets the
  /// dirty bit. Ask again after kFenced. Null if this is not the registered writer.
  [[nodiscard]] std::unique_ptr<Connection> writer_connection();
  /// Once this is false, drop the connection: its fence will be removed in time.
  [[nodiscard]] bool writes_on(const Connection& connection) const;

  /// Waits for open requests and, if this is the registered writer, for the fold. Throws if it
  /// could not hand the disk back; no write is lost by that. No call may follow or overlap it.
  void close();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace specreds
