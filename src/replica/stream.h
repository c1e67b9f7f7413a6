// A disk's writes on their way to safety, and the rules for what may happen as they get there.
// There is no I/O or thread here; any thread may call it.
//
//   wait for room -> accepted -> cut into a batch -> logged --> applied to the image --> forgotten
//                                                       '-----> shipped to the replica --'
//
// The replica gets only what is logged, so it is always a prefix of the local log. Callbacks run
// outside the lock, on the thread whose call made them due.
#pragma once

#include <deque>
#include <memory>

#include "base/mutex.h"
#include "base/replication.h"
#include "base/wakeup.h"
#include "replica/log_state.h"
#include "replica/mode.h"
#include "replica/pace.h"
#include "replica/write_queue.h"
#include "replica/write_set.h"

namespace specreds::replica {

/// How far an application may run ahead of what is safe, and so what a reply may wait behind.
/// Between these, it is as much as became safe in the last half second.
inline constexpr std::uint64_t kLeastWindowBytes = 512U << 10;
inline constexpr std::uint64_t kWindowBytes = 16U << 20;
/// What a child may write, all of it to memory, before it must be promoted.
inline constexpr std::uint64_t kChildBytes = 128U << 20;

/// What the writer has last seen of the replica.
enum class ReplicaIs {
  kUnknown,
  kBehind,  ///< It needs a copy, which has not begun.
  kCopying,
  kAwaitingGroup,  ///< It is whole, but another member's is not.
  kPromotable,
};

class Stream {
 public:
  struct Setup {
    CommitMode mode = CommitMode::kLocal;
    std::size_t other_members = 0;
    bool speculative = false;
    Protection protection = Protection::kAlone;
    Position tail = 0;
    std::vector<Batch> batches;  ///< What the log has from there on.
    /// A replica that is not waited for is given up on when it is further behind. That is well
    /// before the ring is full, so that the application never notices.
    std::uint64_t most_lag_bytes = kLogBytes / 4 * 3;
    std::function<Clock::time_point()> clock = Clock::now;
  };
  struct Progress {
    bool lost = false;
    bool speculative = false;
    bool overfull = false;  ///< A child's writes are waiting for its promotion.
    bool settled = false;   ///< What it wrote as a child no longer needs its traffic held.
    Protection protection = Protection::kAlone;
    Mark accepted = 0;
    Mark batched = 0;
    Mark applied_mark = 0;
    Mark shipped_mark = 0;
    Position head = 0;  ///< Of the batches that are cut.
    Position logged = 0;
    Position applied = 0;
    Position shipped = 0;
    Position tail = 0;  ///< Nothing before this is needed.
    bool following = false;

    [[nodiscard]] bool is_full() const { return head + kMaxBatchBytes > tail + kLogBytes; }
    [[nodiscard]] bool all_logged() const { return batched == accepted && logged == head; }
  };

  explicit Stream(Setup setup);

  Wakeup for_logger, for_applier, for_shipper, for_group;

  Progress progress();
  Replication replication(Clock::time_point now);
  /// Everything that waits fails, and no reply is released again.
  void lose();

  // The application.
  /// Writes that overlap are taken in this order. Any others may overtake each other.
  void accept(Write write, WriteDone done);
  /// What a read must take in place of the image's bytes.
  std::vector<Write> unapplied(std::uint64_t offset, std::uint64_t end);
  /// Calls `release` once all that an outgoing packet could depend on is safe. They come in order.
  void when_safe(std::function<void()> release);
  /// For a packet to another member of the group, which needs only the lease. They come in order.
  void when_active(std::function<void()> release);

  // The local log and the image.
  void promote(Clock::time_point now);
  /// Makes one batch of the oldest writes, none of them later than `through`.
  void cut(Mark through, std::uint64_t image_bytes, std::vector<Dependency> after);
  /// Whole batches in [from, to), up to `most` bytes unless the first is larger. Throws ERANGE if
  /// `from` is forgotten.
  BatchList batches(Position from, Position to, std::uint64_t most);
  void on_logged(Position position);
  void on_applied(Position position);

  // The replica.
  /// From now on, keeps what the replica lacks. False if that is no longer there.
  bool follow(Position replica_head);
  /// For a replica that can no longer be promoted, and starts afresh. Returns where.
  Position restart_replica();
  /// The replica was a standby with this head, at some time after `asked`.
  void on_shipped(Position position, Clock::time_point asked);
  void set_replica(ReplicaIs known);
  /// Begins to wait for the replica, if that answers and has caught up. Until it has, writes get
  /// only half of the link. It is protected once the replica also has what earlier replies showed.
  /// Call it again and again.
  void seek_protection();
  /// Carries on without a silent replica, as far as `patience` allows.
  void review(Clock::time_point now, std::optional<std::chrono::milliseconds> patience);

  // Copying to the replica: a range is read from the image between these two.
  std::uint64_t begin_copy(std::uint64_t offset, std::uint64_t end);
  /// Leaves out whatever the application wrote that the read may have missed.
  void end_copy(std::uint64_t ticket, const std::vector<Write>& content);
  /// Adds a write of nothing, so that there will be another batch.
  Mark add_marker();

  // The other members of a group.
  /// Says which replies a reading of the members' local heads, begun after this, is good for.
  std::optional<std::uint64_t> unstamped_replies();
  void stamp(std::uint64_t replies, const std::vector<Position>& heads);
  bool awaits_member(std::size_t member);
  void on_member_shipped(std::size_t member, Position position);

 private:
  /// A place between two batches.
  struct Point {
    Position position = 0;
    Mark mark = 0;
  };
  struct Kept {
    std::shared_ptr<const Batch> batch;
    Mark mark = 0;
    Clock::time_point cut_at;
  };
  struct Reply {
    Mark mark = 0;
    std::vector<Position> member_heads;
    std::function<void()> release;
  };

  struct Copy {
    std::uint64_t offset = 0;
    std::uint64_t end = 0;
    WriteSet overwritten;
  };

  void take(Write& write) REQUIRES(mutex_);
  void take_copy(Write write) REQUIRES(mutex_);
  void admit(Clock::time_point now) REQUIRES(mutex_);
  std::deque<Kept>::iterator first_from(Position position) REQUIRES(mutex_);
  Point point_at(Position position) REQUIRES(mutex_);
  [[nodiscard]] bool waits_for_replica() const REQUIRES(mutex_);
  [[nodiscard]] Mark safe_mark() const REQUIRES(mutex_);
  [[nodiscard]] bool is_answering(Clock::time_point now) const REQUIRES(mutex_);
  [[nodiscard]] bool is_active() const REQUIRES(mutex_);
  [[nodiscard]] bool may_complete(Mark mark) const REQUIRES(mutex_);
  [[nodiscard]] bool may_release(const Reply& reply) const REQUIRES(mutex_);
  /// Forgets what it can, unlocks, and runs the callbacks that are due.
  void advance(MutexLock& lock) RELEASES(mutex_);

  const CommitMode mode_;
  const std::uint64_t most_lag_bytes_;
  const std::function<Clock::time_point()> clock_;
  Mutex mutex_;
  bool lost_ GUARDED_BY(mutex_) = false;
  bool speculative_ GUARDED_BY(mutex_);
  Protection protection_ GUARDED_BY(mutex_);
  bool following_ GUARDED_BY(mutex_);
  ReplicaIs replica_ GUARDED_BY(mutex_) = ReplicaIs::kUnknown;

  WriteQueue waiting_ GUARDED_BY(mutex_);
  Pace logged_pace_ GUARDED_BY(mutex_), shipped_pace_ GUARDED_BY(mutex_);
  std::optional<std::uint64_t> catch_up_bytes_
      GUARDED_BY(mutex_);  // By how much the replica may still lag.
  std::optional<Mark> unheld_through_
      GUARDED_BY(mutex_);  // Replies wait again, but earlier ones may have shown this.

  Mark accepted_ GUARDED_BY(mutex_) = 0;
  Mark inherited_ GUARDED_BY(mutex_) =
      0;  // The last writer may have shown this without waiting for the replica.
  Mark written_as_child_ GUARDED_BY(mutex_) = 0;
  Point tail_ GUARDED_BY(mutex_), applied_ GUARDED_BY(mutex_), shipped_ GUARDED_BY(mutex_),
      logged_ GUARDED_BY(mutex_), head_ GUARDED_BY(mutex_);
  std::deque<Write> unbatched_ GUARDED_BY(mutex_);
  std::deque<Kept> kept_ GUARDED_BY(mutex_);  // [tail_, head_)
  WriteSet unapplied_ GUARDED_BY(mutex_);
  std::deque<std::pair<Mark, WriteDone>> completions_ GUARDED_BY(mutex_);

  std::deque<Reply> replies_ GUARDED_BY(mutex_);
  std::vector<std::function<void()>> inside_packets_ GUARDED_BY(mutex_);
  std::uint64_t replies_released_ GUARDED_BY(mutex_) = 0;
  std::uint64_t replies_stamped_ GUARDED_BY(mutex_) = 0;
  std::vector<Position> members_needed_ GUARDED_BY(mutex_), members_shipped_ GUARDED_BY(mutex_);

  Clock::time_point lease_until_ GUARDED_BY(mutex_);
  Clock::time_point replica_moved_ GUARDED_BY(mutex_) = clock_();
  Clock::time_point replica_heard_ GUARDED_BY(mutex_) = replica_moved_;
  std::map<std::uint64_t, Copy> copies_ GUARDED_BY(mutex_);  // By ticket.
  std::uint64_t last_ticket_ GUARDED_BY(mutex_) = 0;
};

}  // namespace specreds::replica
