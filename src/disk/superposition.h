// super and collapse, and the work that follows a collapse.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include "ceph/cluster.h"
#include "ceph/image.h"
#include "cls_specreds/record.h"

namespace specreds {

class Connection;

enum class Outcome { kDiscarded, kPromoted };

/// Controls one image from anywhere; the disk need not be open here. The calls block and throw
/// Error, and several threads may make them. After a crash or a timeout, making a call again
/// finishes its job.
class Superposition {
 public:
  /// `rados` is a connection of the cluster, which may be shared. Without it, this connects.
  Superposition(Cluster cluster, const ImageSpec& spec,
                std::shared_ptr<librados::Rados> rados = nullptr, const std::string& image_id = {},
                std::optional<std::int64_t> pool_id = {});
  ~Superposition();
  Superposition(const Superposition&) = delete;
  Superposition& operator=(const Superposition&) = delete;

  [[nodiscard]] const ImageInfo& info() const { return info_; }
  cls::Record state();

  /// Fences the parent and returns the new child's generation. A final super deposes the parent at
  /// once, and also fences a stock client. EBUSY: there is a child, or a stock client has the
  /// image.
  std::uint64_t super(bool is_final);

  /// The two halves of super(). The second waits for Ceph's monitors, and the child can connect
  /// meanwhile.
  std::uint64_t begin(bool is_final);
  void seal(std::uint64_t generation);

  /// One call to the tracker. Promotes only if asked to and the parent is clean. For a generation
  /// that has already collapsed, returns what happened to it.
  Outcome collapse(std::uint64_t generation, bool promote);

  /// Deletes the overlays of discarded generations. A live child gets a moment to delete its own.
  void clean_up();

  /// Returns once `generation` and all before it are folded. If no live parent is folding, opens
  /// the image through `disk_cluster` and does it here, even if the pool is full.
  void finish_fold(std::uint64_t generation, const Cluster& disk_cluster,
                   const std::function<void(const cls::FoldProgress&)>& on_progress);

  /// Whether nothing was ever written to the image, or all of it was discarded.
  bool is_blank();

 private:
  void fence_and_seal(std::uint64_t generation);
  void deal_with_stock_watchers(const cls::Record& record, bool is_final);
  [[noreturn]] void refuse_stock_client(const std::string& address) const;

  Cluster cluster_;
  std::unique_ptr<Connection> connection_;
  ImageInfo info_;
};

}  // namespace specreds
