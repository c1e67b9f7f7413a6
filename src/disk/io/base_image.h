// The image underneath all overlays: stock librbd, on one connection.
#pragma once

#include <atomic>
#include <functional>
#include <future>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "ceph/connection.h"
#include "ceph/object_map.h"
#include "ceph/sequencer.h"
#include "disk/disk.h"
#include "disk/store/object_set.h"

namespace specreds {

/// The result of a request that has to be sent again after BaseImage::mend().
inline constexpr int kNeedsMending = ERESTART;

/// It watches the header, which shows others that the disk is alive, and never takes the lock by
/// itself: reads need none, and the caller writes only after take_lock().
class BaseImage : private librbd::UpdateWatchCtx, private librbd::QuiesceWatchCtx {
 public:
  /// `on_change` runs when the header has changed.
  BaseImage(Connection& connection, const DiskOptions& options, Sequencer& sequencer,
            std::function<void()> on_change);
  ~BaseImage() override;
  BaseImage(const BaseImage&) = delete;
  BaseImage& operator=(const BaseImage&) = delete;

  /// Its size and features are those of when it was opened.
  [[nodiscard]] const ImageInfo& info() const { return info_; }

  // These block.
  void watch_snapshots(SnapshotHooks hooks);
  std::uint64_t current_size_bytes();
  /// Learns of changes since the open that a writer, which is fenced now, could not announce.
  void catch_up();
  /// Takes the exclusive lock, if the image has one, and never yields it to another client.
  /// A holder in `fenced` loses it at once.
  void take_lock(const std::vector<std::string>& fenced);
  /// After take_lock(), takes it again if the feature has been turned on since.
  void keep_lock();
  /// Removes what made requests end with kNeedsMending, except for a missing lock. No I/O may be in
  /// flight.
  void mend();
  /// Releases the lock and the watch. No I/O may be in flight.
  void close();
  /// For one that is fenced. Afterwards it calls neither `on_change` nor a hook, and any thread may
  /// close it.
  void abandon();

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
  /// Comes before a fold changes an object's bytes, which are all before `end`.
  void make_room(std::uint64_t object, std::uint32_t end, Done done);

 private:
  void handle_notify() override {
    ++header_changes_;
    on_change_();
  }
  void handle_quiesce() override;
  void handle_unquiesce() override;
  void stop_listening();
  /// Blocks until librbd knows what the header says now.
  void reread_header();
  std::uint64_t current_features();
  void acquire_lock();
  void finish_requests_of_others();
  std::optional<ObjectMap> map_that_librbd_trusts();
  void check_suspects();

  [[nodiscard]] bool may_have_object_map() const;
  [[nodiscard]] bool is_trusted(std::uint64_t offset) const;
  /// Calls `retry` once the object map is known to be right about the object at `offset`.
  void verify(std::uint64_t offset, Done done, std::function<void(Done)> retry);
  Done confirming_object_map(std::uint64_t offset, bool may_remove, Done done);

  Connection& connection_;
  Sequencer& sequencer_;
  std::function<void()> on_change_;
  librbd::Image image_;
  ImageInfo info_;
  librados::IoCtx data_pool_;
  const bool pool_is_full_;
  std::string header_at_open_;
  std::atomic<std::uint64_t> header_changes_{0};
  std::atomic<std::uint64_t> changes_before_features_{0};  // When has_object_map_ was set.
  std::atomic<bool> has_object_map_;
  std::uint64_t changes_before_lock_ = 0;
  bool took_lock_ = false;

  // For tasks, and for mend().
  ObjectSet in_object_map_;
  std::uint64_t changes_before_in_object_map_ = 0;
  std::optional<ObjectMap> trusted_;  // Lists the objects that librbd cannot miss. None: all.
  ObjectSet suspects_;                // They exist, and are not among those.
  std::map<std::uint64_t, std::uint32_t> room_wanted_, room_made_;  // Each object's end.

  std::uint64_t update_watch_ = 0;
  SnapshotHooks snapshots_;
  std::uint64_t snapshot_watch_ = 0;
  Mutex quiescing_mutex_;
  std::future<void> quiescing_ GUARDED_BY(quiescing_mutex_);
  bool refuses_snapshots_ GUARDED_BY(quiescing_mutex_) = false;
  bool open_ = true;
};

}  // namespace specreds
