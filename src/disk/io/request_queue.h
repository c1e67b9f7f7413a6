// Holds a disk's requests while it may not send them, and sends again those that a fence bounced
// or that found the image in need of mending.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <set>

#include "cls_specreds/record.h"
#include "disk/io/fold_pacer.h"
#include "disk/io/overlay_stack.h"

namespace specreds {

struct Request {
  Operation operation = Operation::kRead;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  char* target = nullptr;
  ceph::bufferlist data;  ///< It repeats if it is shorter than `length`.
  Done done;
};

enum class Access {
  kHeld,       ///< Nothing is sent.
  kReader,     ///< A parent that is not the registered writer: writes wait, reads need confirming.
  kUnclaimed,  ///< Writes wait.
  kChild,
  kWriter,  ///< The registered writer, with the lock. It also folds.
  kLost,    ///< Everything fails with kFenced, for good.
};

/// For tasks only. A request's `done` always runs as a task of its own.
class RequestQueue {
 public:
  struct Demand {
    bool bounced = false;  ///< The connection is fenced.
    bool write_waiting = false;
    bool needs_mending = false;  ///< Nothing is sent until resume().
  };
  struct FoldState {
    cls::FoldProgress progress;
    bool finished = false;
    int error = 0;
  };

  /// `wake` is called whenever there is something new for take_demand() or fold_state() to say.
  RequestQueue(Sequencer& sequencer, OverlayStack& stack, Geometry geometry,
               std::function<void()> wake);

  void push(Request request);
  /// Every acknowledged write is already durable, so this only waits for the earlier requests.
  void flush(Done done);

  void set_access(Access access);
  /// The stack has a new connection. Only while idle().
  void forget_bounce() { bounced_ = needs_mending_ = false; }
  /// The image is mended. Only while idle().
  void resume();
  /// Also sets aside the reads that have finished so far, for confirm_reads().
  Demand take_demand();
  /// The tracker has said, after take_demand(), that this is still the parent.
  void confirm_reads();
  /// Starts again after an error or a rest, so call it often during a fold.
  FoldState fold_state();
  [[nodiscard]] bool idle() const { return pieces_in_flight_ == 0 && folds_in_flight_ == 0; }

 private:
  struct Open {
    Request request;
    std::uint64_t sequence = 0;
    std::uint64_t bytes_cut = 0;  // How much has been made into pieces.
    std::size_t pieces_left = 0;
    int result = 0;
  };
  struct Part {
    std::shared_ptr<Open> open;
    Span span;
  };

  void pump();
  bool send_next();
  bool claim_for_writing(const Span& span);
  void send(const Part& part);
  void on_piece_done(const Part& part, bool needs_confirming, int result);
  void finish_piece(Open& open, int result);
  void complete(Done done, int result);
  void fail_everything();
  void pump_fold();
  /// Whether the result means "again, later". If so, nothing more is sent until then.
  bool pause_for(int result);

  Sequencer& sequencer_;
  OverlayStack& stack_;
  Geometry geometry_;
  std::function<void()> wake_;

  Access access_ = Access::kHeld;
  bool bounced_ = false;
  bool needs_mending_ = false;
  std::uint64_t last_sequence_ = 0;
  std::size_t pieces_in_flight_ = 0;
  std::deque<std::shared_ptr<Open>> uncut_;
  std::map<std::pair<std::uint64_t, std::uint64_t>, Part> resend_;  // By sequence, then offset.
  std::map<std::uint64_t, std::uint64_t> being_written_;            // From offset to end; disjoint.
  std::set<std::uint64_t> open_requests_;
  std::size_t open_writes_ = 0;
  std::deque<std::pair<std::uint64_t, Done>> flushes_;
  std::vector<std::pair<std::shared_ptr<Open>, int>> unconfirmed_, confirming_;

  FoldPacer pacer_;
  std::size_t folds_in_flight_ = 0;
  std::uint64_t fold_cursor_ = 0;
  std::uint64_t objects_folded_ = 0;
  int fold_error_ = 0;
};

}  // namespace specreds
