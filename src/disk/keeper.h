// An open disk's thread for everything that blocks: the tracker, the lock and reconnecting.
//
// It polls the tracker, so no notification can be lost, and wakes early when the queue needs it.
//
//   watch_child ---- promoted ----> seek_writing <---- reconnect <---- any call gets kFenced
//        |                           |        |
//        | discarded, evicted        |        | allowed, and locked
//        v                           |        v
//      lose <------- deposed --------+--- tend_fold
//
// seek_writing sets the dirty bit only for a waiting write. Until one comes or the speculation
// ends, the parent only reads. Whenever a request gets kNeedsMending, mend comes first.
#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <exception>
#include <memory>

#include "base/mutex.h"
#include "base/thread.h"
#include "base/wait.h"
#include "disk/disk.h"
#include "disk/io/request_queue.h"

namespace specreds {

class Keeper {
 public:
  /// Returns once the disk is open.
  Keeper(Cluster cluster, ImageSpec spec, DiskOptions options, Sequencer& sequencer);
  ~Keeper();
  Keeper(const Keeper&) = delete;
  Keeper& operator=(const Keeper&) = delete;

  /// For tasks only.
  RequestQueue& queue() { return queue_; }

  // For any thread; Disk describes them.
  [[nodiscard]] std::uint64_t size_bytes() const { return size_bytes_; }
  [[nodiscard]] DiskPhase phase() const { return phase_; }
  [[nodiscard]] std::uint64_t generation() const { return generation_; }
  /// When the first of the rounds that have not succeeded began.
  std::optional<Clock::time_point> waiting_since();
  [[nodiscard]] bool is_writer() const { return writing_; }
  [[nodiscard]] bool has_overlays() const { return has_overlays_; }
  void claim(std::uint64_t generation);
  void set_backlog(bool has_backlog) { has_backlog_ = has_backlog; }
  void refresh(bool will_write);
  std::unique_ptr<Connection> writer_connection();
  bool writes_on(const Connection& connection);
  void close();

 private:
  enum class Life { kOpen, kClosing, kEnded };
  enum class LinkIs {
    kUnknown,   ///< To the tracker, as a parent's.
    kAttached,  ///< The tracker has its address.
    kBounced    ///< A fence has hit it.
  };
  enum class Layers {
    kUnloaded,
    kLoaded,
    kAnnounced  ///< Every open handle has heard of their fold.
  };

  void open();
  void open_child(std::uint64_t number);
  void run();
  /// One round with the tracker. Reconnects as often as fences make it.
  void step(bool closing);
  void reconnect();
  void close_in_background(std::unique_ptr<Link> fenced);
  void close_links();
  void mend();
  void watch_child(bool closing);
  void seek_writing(bool must_write);
  void tend_fold();
  void hand_back();
  void lose(const char* reason);
  void set_writing(bool writing);

  cls::Record parent_record();
  void load_layers(const cls::Record& record, const cls::Generation* own);
  ObjectSet own_overlays();
  void set_access(Access access);
  void set_size(std::uint64_t bytes);
  void set_phase(DiskPhase phase);
  void wait_for_idle();
  void wake();

  const Cluster cluster_;
  const ImageSpec spec_;
  const std::string name_;
  DiskOptions options_;  // With the ids of the pool and the image, once they are open.
  const std::uint64_t session_;
  Sequencer& sequencer_;

  Mutex mutex_;
  std::condition_variable changed_;
  bool woken_ GUARDED_BY(mutex_) = false;
  Life life_ GUARDED_BY(mutex_) = Life::kOpen;
  std::optional<Clock::time_point> waiting_since_ GUARDED_BY(mutex_);
  std::uint64_t rounds_begun_ GUARDED_BY(mutex_) = 0;
  std::uint64_t rounds_ended_ GUARDED_BY(mutex_) = 0;
  std::shared_ptr<librados::Rados> writer_ GUARDED_BY(mutex_);  // While writing_.
  std::atomic<std::uint64_t> size_bytes_{0};
  std::atomic<DiskPhase> phase_;
  std::atomic<bool> writing_{false};  // link_ is the registered writer, and has the lock.
  std::atomic<bool> has_overlays_{false};
  std::atomic<bool> has_backlog_{false};
  std::atomic<int> announced_writes_{0};

  // The thread's own.
  std::unique_ptr<Link> link_;
  std::deque<std::future<void>> closing_links_;
  std::uint64_t generation_ = 0;   // Of a child.
  Access access_ = Access::kHeld;  // As the queue was last told.
  LinkIs link_is_ = LinkIs::kUnknown;
  Layers layers_ = Layers::kUnloaded;
  bool finished_ = false;
  std::vector<std::string> fenced_writers_;  // Who may still hold the lock.
  std::vector<std::uint64_t> unfolded_;
  cls::FoldProgress reported_;
  Clock::time_point next_report_;
  std::exception_ptr close_error_;

  OverlayStack stack_;
  RequestQueue queue_;
  Thread thread_;
};

}  // namespace specreds
