// The image underneath all overlays: stock librbd, on one connection.
#pragma once

#include <atomic>
#include <functional>
#include <string>
#include <vector>

#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/object_set.h"
#include "disk/sequencer.h"

namespace specreds {

/// It watches the header, which shows others that the disk is alive, and never takes the lock by
/// itself: reads need none, and the caller writes only after take_lock().
class BaseImage : private librbd::UpdateWatchCtx, private librbd::QuiesceWatchCtx {
 public:
  /// Opens by `id`, or by name if that is empty. `on_change` runs when the header has changed.
  BaseImage(Connection& connection, const std::string& id, Sequencer& sequencer,
            std::function<void()> on_change);
  ~BaseImage() override;
  BaseImage(const BaseImage&) = delete;
  BaseImage& operator=(const BaseImage&) = delete;

  [[nodiscard]] const ImageInfo& info() const { return info_; }

  // These block.
  void watch_snapshots(SnapshotHooks hooks);
  std::uint64_t current_size_bytes();
  /// Takes the exclusive lock, if the image has one, and never yields it to another client.
  /// A holder in `fenced` loses it at once.
  void take_lock(const std::vector<std::string>& fenced);
  /// Releases the lock and the watch. No I/O may be in flight.
  void close();

  // For tasks. `done` runs as a later task. Each range is within one object.
  void read(std::uint64_t offset, std::uint32_t length, char* target, Done done);
  void write(std::uint64_t offset, ceph::bufferlist data, Done done);
  void zero(std::uint64_t offset, std::uint32_t length, Done done);

  struct Part {
    Span span;
    ceph::bufferlist data;
  };
  /// Writes one or more disjoint parts of one object. Only for a fold, during which the image takes
  /// no snapshot and nothing else uses the object.
  void write_scattered(std::vector<Part> parts, Done done);

 private:
  void handle_notify() override {
    header_changed_ = true;
    on_change_();
  }
  void handle_quiesce() override;
  void handle_unquiesce() override { snapshots_.after(); }
  Done confirming_object_map(std::uint64_t offset, bool may_remove, Done done);

  Connection& connection_;
  Sequencer& sequencer_;
  std::function<void()> on_change_;
  librbd::Image image_;
  ImageInfo info_;
  librados::IoCtx data_pool_;
  ObjectSet in_object_map_;
  std::atomic<bool> header_changed_{false};
  std::uint64_t update_watch_ = 0;
  SnapshotHooks snapshots_;
  std::uint64_t snapshot_watch_ = 0;
  std::future<void> quiescing_;
  bool open_ = true;
};

}  // namespace specreds
