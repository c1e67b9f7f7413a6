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

  void take(Write& write);
  void take_copy(Write write);
  void admit(Clock::time_point now);
  std::deque<Kept>::iterator first_from(Position position);
  Point point_at(Position position);
  [[nodiscard]] bool waits_for_replica() const;
  [[nodiscard]] Mark safe_mark() const;
  [[nodiscard]] bool is_answering(Clock::time_point now) const;
  [[nodiscard]] bool is_active() const;
  [[nodiscard]] bool may_complete(Mark mark) const;
  [[nodiscard]] bool may_release(const Reply& reply) const;
  /// Forgets what it can, unlocks, and runs the callbacks that are due.
  void advance(std::unique_lock<std::mutex>& lock);

  const CommitMode mode_;
  const std::uint64_t most_lag_bytes_;
  const std::function<Clock::time_point()> clock_;
  std::mutex mutex_;
  bool lost_ = false;
  bool speculative_;
  Protection protection_;
  bool following_;
  ReplicaIs replica_ = ReplicaIs::kUnknown;

  WriteQueue waiting_;
  Pace logged_pace_, shipped_pace_;
  std::optional<std::uint64_t> catch_up_bytes_;  // By how much the replica may still lag.
  std::optional<Mark> unheld_through_;  // Replies wait again, but earlier ones may have shown this.

  Mark accepted_ = 0;
  Mark inherited_ = 0;  // The last writer may have shown this without waiting for the replica.
  Mark written_as_child_ = 0;
  Point tail_, applied_, shipped_, logged_, head_;
  std::deque<Write> unbatched_;
  std::deque<Kept> kept_;  // [tail_, head_)
  WriteSet unapplied_;
  std::deque<std::pair<Mark, WriteDone>> completions_;

  std::deque<Reply> replies_;
  std::vector<std::function<void()>> inside_packets_;
  std::uint64_t replies_released_ = 0;
  std::uint64_t replies_stamped_ = 0;
  std::vector<Position> members_needed_, members_shipped_;

  Clock::time_point lease_until_;
  Clock::time_point replica_moved_ = clock_();
  Clock::time_point replica_heard_ = replica_moved_;
  std::map<std::uint64_t, Copy> copies_;  // By ticket.
  std::uint64_t last_ticket_ = 0;
};

}  // namespace specreds::replica
