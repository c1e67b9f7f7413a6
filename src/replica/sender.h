// What a writer sends to a replica that it has joined, and when a copy makes that replica whole.
//
//   settling -> copying -> catching up -> marking -> whole
//
// The replica gets every write from the copy's start on, so only the other bytes matter. Once both
// images have settled, those change at neither site, and can be compared and copied in any order.
#pragma once

#include "replica/stream.h"

namespace specreds::replica {

/// For one thread at a time. After any request has failed, join again and make a new one.
class Sender {
 public:
  struct Request {
    enum class Kind {
      kAppend,
      kPoll,            ///< Read the replica's header.
      kPollMember,      ///< Read that of another member's replica.
      kNoteCopied,      ///< Store `number` as the replica's copied_objects.
      kMarkWhole,       ///< Set the replica's record to `state`. Nothing else is sent meanwhile.
      kRemoveSnapshot,  ///< The one whose id is `number`. The result is not needed.
    };
    Kind kind = Kind::kPoll;
    Clock::time_point sent;
    Position head = 0;  ///< After all the appends so far, this one included.
    BatchList batches;
    std::uint64_t number = 0;  ///< Of the member, the objects or the snapshot.
    LogState state;
  };

  /// `replica` is its header after the join.
  Sender(Stream& stream, const LogHeader& replica, std::size_t other_members);

  /// The next request that is due. `stored` is what this site's own record says.
  /// Throws ERANGE if the stream has given up on the replica.
  std::optional<Request> next(Protection stored, Clock::time_point now);
  /// How soon next() may have something for which nothing raises the stream's for_shipper.
  [[nodiscard]] Clock::duration idle_limit() const;
  /// `seen` is what a poll read. False if the replica no longer follows this writer.
  bool on_answer(const Request& request, const LogHeader& seen, Clock::time_point now);
  /// Whether the replica's log is full.
  [[nodiscard]] bool is_blocked() const { return blocked_; }

  // Whoever copies goes through the replica's objects in order.
  /// The object to begin with, for as long as the copy is to run.
  [[nodiscard]] std::optional<std::uint64_t> copy_from() const;
  bool has_room_for_copy(Clock::time_point now);
  /// All that `objects` objects need is in the stream. The last of them added `bytes`.
  void on_copied(std::uint64_t objects, std::uint64_t bytes);
  void on_copy_ended();

 private:
  enum class Phase { kSettling, kCopying, kCatchingUp, kMarking, kWhole };
  struct Checkpoint {
    Mark mark = 0;
    std::uint64_t objects = 0;
    std::uint64_t bytes = 0;
  };
  struct Other {
    Clock::time_point polled;
    std::optional<bool> is_usable;
  };

  std::uint64_t link_window(Clock::time_point now);
  std::optional<Request> append(const Stream::Progress& progress, Clock::time_point now);
  std::optional<Request> poll(Clock::time_point now);
  std::optional<Request> advance_copy(const Stream::Progress& progress, Protection stored,
                                      Clock::time_point now);
  void on_member(std::size_t member, const LogHeader& seen);
  void tell_stream();

  Stream& stream_;
  LogState state_;
  Phase phase_;
  const Position start_;
  Position tail_, head_;
  bool blocked_ = false;
  Pace pace_;
  std::size_t appends_ = 0, polls_ = 0;
  std::uint64_t bytes_under_way_ = 0;
  Clock::time_point polled_, noted_at_;
  std::vector<Other> others_;
  bool awaits_members_ = false;

  std::deque<Checkpoint> checkpoints_;  // Not shipped yet.
  std::uint64_t copy_ahead_bytes_ = 0;
  std::uint64_t copied_, noted_;
  Mark last_marker_ = 0;
  std::optional<Position> whole_from_;
  bool is_promotable_ = false;
  bool removed_snapshot_ = false;
};

}  // namespace specreds::replica
