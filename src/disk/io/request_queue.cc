#include "disk/io/request_queue.h"

#include "base/wait.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxPiecesInFlight = 256;

std::optional<std::uint64_t> next_candidate(const std::vector<Layer>& layers, std::uint64_t from) {
  std::optional<std::uint64_t> next;
  for (const Layer& layer : layers) {
    const auto range = layer.candidates.lower_bound(ObjectRange(from, from + 1));
    if (range == layer.candidates.end()) continue;
    const std::uint64_t first = std::max(range->lower(), from);
    next = std::min(next.value_or(first), first);
  }
  return next;
}

ceph::bufferlist cut(const ceph::bufferlist& repeating, std::uint64_t offset, unsigned length) {
  ceph::bufferlist whole;
  for (auto at = static_cast<unsigned>(offset % repeating.length()); whole.length() < length;
       at = 0) {
    ceph::bufferlist part;
    part.substr_of(repeating, at, std::min(repeating.length() - at, length - whole.length()));
    whole.claim_append(part);
  }
  return whole;
}

}  // namespace

RequestQueue::RequestQueue(Sequencer& sequencer, OverlayStack& stack, Geometry geometry,
                           std::function<void()> wake)
    : sequencer_(sequencer), stack_(stack), geometry_(geometry), wake_(std::move(wake)) {}

void RequestQueue::push(Request request) {
  if (access_ == Access::kLost) return complete(std::move(request.done), -kFenced);
  if (request.length == 0) return complete(std::move(request.done), 0);
  const auto& open =
      uncut_.emplace_back(std::make_shared<Open>(Open{std::move(request), ++last_sequence_}));
  open_requests_.insert(open_requests_.end(), open->sequence);
  if (open->request.operation != Operation::kRead) {
    ++open_writes_;
    if (access_ == Access::kReader) wake_();
  }
  pump();
}

void RequestQueue::flush(Done done) {
  if (access_ == Access::kLost) return complete(std::move(done), -kFenced);
  if (open_requests_.empty()) return complete(std::move(done), 0);
  flushes_.emplace_back(last_sequence_, std::move(done));
}

void RequestQueue::set_access(Access access) {
  if (access_ != Access::kLost) access_ = access;
  if (access_ == Access::kLost) fail_everything();
  pump();
}

void RequestQueue::resume() {
  needs_mending_ = false;
  pump();
}

RequestQueue::Demand RequestQueue::take_demand() {
  for (auto& read : std::exchange(unconfirmed_, {})) confirming_.push_back(std::move(read));
  return {bounced_, open_writes_ > 0, needs_mending_};
}

void RequestQueue::confirm_reads() {
  for (const auto& [open, result] : std::exchange(confirming_, {})) finish_piece(*open, result);
}

void RequestQueue::pump() {
  if (bounced_ || needs_mending_ || access_ == Access::kHeld || access_ == Access::kLost) return;
  while (pieces_in_flight_ < kMaxPiecesInFlight && send_next()) {
  }
  if (access_ == Access::kWriter) pump_fold();
}

bool RequestQueue::send_next() {
  if (resend_.empty() && uncut_.empty()) return false;
  const auto open = resend_.empty() ? uncut_.front() : resend_.begin()->second.open;
  const Request& request = open->request;
  const bool may_write = access_ == Access::kChild || access_ == Access::kWriter;
  if (!may_write && request.operation != Operation::kRead) return false;
  const Span span = resend_.empty() ? geometry_.span_of_image(request.offset + open->bytes_cut,
                                                              request.length - open->bytes_cut)
                                    : resend_.begin()->second.span;
  if (request.operation != Operation::kRead && !claim_for_writing(span)) return false;
  if (!resend_.empty()) {
    send(resend_.extract(resend_.begin()).mapped());
    return true;
  }
  open->bytes_cut += span.length;
  ++open->pieces_left;
  if (open->bytes_cut == request.length) uncut_.pop_front();
  send({open, span});
  return true;
}

/// librbd may reorder a write and a discard of the same bytes, so they never fly together.
bool RequestQueue::claim_for_writing(const Span& span) {
  const std::uint64_t end = span.image_offset + span.length;
  const auto after = being_written_.lower_bound(end);
  if (after != being_written_.begin() && std::prev(after)->second > span.image_offset) return false;
  being_written_.emplace_hint(after, span.image_offset, end);
  return true;
}

void RequestQueue::send(const Part& part) {
  const Request& request = part.open->request;
  const std::uint64_t within = part.span.image_offset - request.offset;
  Piece piece{request.operation, part.span};
  if (request.operation == Operation::kRead) piece.target = request.target + within;
  if (request.operation == Operation::kWrite)
    piece.data = cut(request.data, within, part.span.length);
  if (++pieces_in_flight_ == 1) pacer_.set_busy(Clock::now(), true);
  stack_.submit(std::move(piece), [this, part, reader = access_ == Access::kReader](int result) {
    on_piece_done(part, reader, result);
  });
}

void RequestQueue::on_piece_done(const Part& part, bool needs_confirming, int result) {
  if (--pieces_in_flight_ == 0) pacer_.set_busy(Clock::now(), false);
  if (part.open->request.operation != Operation::kRead)
    being_written_.erase(part.span.image_offset);
  if (access_ == Access::kLost) {
    finish_piece(*part.open, needs_confirming || result == -kNeedsMending ? -kFenced : result);
  } else if (pause_for(result)) {
    resend_.emplace(std::pair(part.open->sequence, part.span.image_offset), part);
  } else if (needs_confirming) {
    unconfirmed_.emplace_back(part.open, result);
    wake_();
  } else {
    finish_piece(*part.open, result);
  }
  pump();
}

bool RequestQueue::pause_for(int result) {
  if (result != -kFenced && result != -kNeedsMending) return false;
  if (!std::exchange(result == -kFenced ? bounced_ : needs_mending_, true)) wake_();
  return true;
}

void RequestQueue::finish_piece(Open& open, int result) {
  if (open.result == 0) open.result = result;
  if (--open.pieces_left > 0 || open.bytes_cut < open.request.length) return;
  complete(std::move(open.request.done), open.result);
  open_requests_.erase(open.sequence);
  if (open.request.operation != Operation::kRead) --open_writes_;
  while (!flushes_.empty() &&
         (open_requests_.empty() || flushes_.front().first < *open_requests_.begin())) {
    complete(std::move(flushes_.front().second), access_ == Access::kLost ? -kFenced : 0);
    flushes_.pop_front();
  }
}

void RequestQueue::complete(Done done, int result) {
  sequencer_.run([done = std::move(done), result] { done(result); });
}

void RequestQueue::fail_everything() {
  take_demand();
  for (const auto& read : std::exchange(confirming_, {})) finish_piece(*read.first, -kFenced);
  for (const auto& entry : std::exchange(resend_, {})) finish_piece(*entry.second.open, -kFenced);
  for (const auto& open : std::exchange(uncut_, {})) {
    open->bytes_cut = open->request.length;
    ++open->pieces_left;
    finish_piece(*open, -kFenced);
  }
}

void RequestQueue::pump_fold() {
  while (fold_error_ == 0) {
    const auto object = next_candidate(stack_.layers(), fold_cursor_);
    if (!object || !pacer_.may_start(Clock::now(), folds_in_flight_, stack_.layers().size()))
      return;
    fold_cursor_ = *object + 1;
    ++folds_in_flight_;
    stack_.fold(*object, [this, number = *object, began = Clock::now()](int result, bool copied) {
      --folds_in_flight_;
      // A sweep's lookups are light, and there may be millions.
      if (copied) pacer_.note_object(began, Clock::now());
      if (result == 0) {
        ++objects_folded_;
      } else {
        fold_cursor_ = std::min(fold_cursor_, number);
        if (!pause_for(result)) fold_error_ = result;
      }
      pump();
      if (folds_in_flight_ == 0 && !next_candidate(stack_.layers(), fold_cursor_)) wake_();
    });
  }
}

RequestQueue::FoldState RequestQueue::fold_state() {
  ObjectSet left;
  for (const Layer& layer : stack_.layers()) left += layer.candidates;
  const FoldState state{{objects_folded_, objects_folded_ + left.size()},
                        left.empty(),
                        std::exchange(fold_error_, 0)};
  pump();
  return state;
}

}  // namespace specreds
