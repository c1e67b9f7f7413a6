#include "disk/keeper.h"

#include <algorithm>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "base/thread.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "disk/admission.h"
#include "disk/store/generations.h"

namespace specreds {
namespace {

constexpr auto kSettledPoll = 1000ms;
constexpr auto kUnsettledPoll = 100ms;
constexpr auto kReportInterval = 500ms;
constexpr auto kRetryPause = 500ms;
constexpr int kMaxReconnectsInARound = 8;
constexpr int kMaxFailuresWhileClosing = 3;
constexpr std::size_t kMaxClosingLinks = 8;

/// Unwinds a round once the session is over.
struct Lost {
  const char* reason;
};

constexpr const char* kDeposed = "this parent was deposed: another client has the disk now";

}  // namespace

Keeper::Keeper(Cluster cluster, ImageSpec spec, DiskOptions options, Sequencer& sequencer)
    : cluster_(std::move(cluster)),
      spec_(std::move(spec)),
      name_(spec_.str()),
      options_(std::move(options)),
      session_(random_id()),
      sequencer_(sequencer),
      phase_(options_.role == Role::kChild ? DiskPhase::kChild : DiskPhase::kParent),
      link_(std::make_unique<Link>(cluster_, spec_, options_, sequencer, [this] { wake(); })),
      stack_(options_.index_bytes),
      queue_(sequencer, stack_, link_->base.info().geometry, [this] { wake(); }) {
  options_.image_id = link_->base.info().id;
  options_.pool_id = link_->connection.pool().get_id();
  stack_.use(link_.get());
  try {
    open();
  } catch (...) {
    set_access(Access::kLost);
    wait_for_idle();
    try {
      if (phase_ == DiskPhase::kParent && link_is_ != LinkIs::kBounced) hand_back();
    } catch (const Error&) {  // The next parent finds this one dead, and fences it.
    }
    throw;
  }
  if (!options_.is_unclaimed) thread_ = Thread("keeper", [this] { run(); });
}

void Keeper::claim(std::uint64_t generation) {
  if (!std::exchange(options_.is_unclaimed, false)) fail(EINVAL, "{} is claimed already", name_);
  try {
    open_child(generation);
  } catch (...) {
    set_phase(DiskPhase::kLost);
    set_access(Access::kLost);
    wait_for_idle();
    throw;
  }
  thread_ = Thread("keeper", [this] { run(); });
}

Keeper::~Keeper() {
  sequencer_.call([] {});  // The last completion may still be inside the queue.
}

void Keeper::open_child(std::uint64_t number) {
  const cls::Generation generation = claim_child(*link_, session_, number);
  generation_ = generation.number;
  link_->connection.wait_for_latest_map();
  // No later read may share its request with one from before the fence.
  set_access(Access::kHeld);
  wait_for_idle();
  link_->base.catch_up();
  if (!options_.knows_log) require_no_log(*link_);
  load_layers(link_->tracker.get(), &generation);
  set_size(generation.size_bytes);
  set_access(Access::kChild);
}

void Keeper::open() {
  if (options_.is_unclaimed) {
    set_size(link_->base.info().size_bytes);
    return set_access(Access::kUnclaimed);
  }
  if (options_.role == Role::kChild) return open_child(options_.generation);
  if (options_.yields_to_stock_clients) require_no_stock_user(*link_);
  fenced_writers_.push_back(claim_parent(*link_, session_));
  link_->base.catch_up();
  try {
    step(false);
  } catch (const Lost& lost) {
    fail(kFenced, "{}: {}", name_, lost.reason);
  }
  if (!options_.knows_log) require_no_log(*link_);
}

void Keeper::run() {
  std::string last_problem;
  int failures_while_closing = 0;
  for (auto pause = kUnsettledPoll; !finished_;) {
    MutexLock lock(mutex_);
    changed_.wait_for(lock, pause, [&]() REQUIRES(mutex_) { return woken_; });
    woken_ = false;
    ++rounds_begun_;
    if (!waiting_since_) waiting_since_ = Clock::now();
    const bool closing = life_ == Life::kClosing;
    lock.unlock();
    try {
      step(closing);
      last_problem.clear();
      pause = writing_ && unfolded_.empty() ? kSettledPoll : kUnsettledPoll;
    } catch (const Lost& lost) {
      lose(lost.reason);
    } catch (const std::exception& error) {
      if (std::exchange(last_problem, error.what()) != error.what()) {
        log::warning(name_, "{}; trying again", error.what());
      }
      if (closing && ++failures_while_closing == kMaxFailuresWhileClosing) {
        close_error_ = std::current_exception();
        finished_ = true;
      }
      std::this_thread::sleep_for(kRetryPause);
      pause = 0ms;
    }
    lock.lock();
    ++rounds_ended_;
    if (last_problem.empty()) waiting_since_.reset();
    changed_.notify_all();
  }
  close_links();
  const MutexLock lock(mutex_);
  life_ = Life::kEnded;
  changed_.notify_all();
}

void Keeper::step(bool closing) {
  for (int reconnects = 0;; ++reconnects) {
    try {
      if (link_is_ == LinkIs::kBounced ||
          sequencer_.call([&] { return queue_.take_demand().bounced; }))
        reconnect();
      const auto demand = sequencer_.call([&] {
        stack_.stop_collecting();
        return queue_.take_demand();
      });
      if (demand.needs_mending) mend();
      if (phase_ == DiskPhase::kChild) watch_child(closing);
      if (phase_ == DiskPhase::kChild) return;
      if (access_ == Access::kChild && has_backlog_ && !closing && announced_writes_ == 0) return;

      if (!writing_) seek_writing(demand.write_waiting || announced_writes_ > 0);
      if (writing_) link_->base.keep_lock();
      if (writing_) tend_fold();
      sequencer_.submit([this] { queue_.confirm_reads(); });
      if (closing && (!writing_ || unfolded_.empty())) {
        hand_back();
        finished_ = true;
      } else {
        set_size(link_->base.current_size_bytes());
      }
      return;
    } catch (const Error& error) {
      if (error.code() != kFenced) throw;
      link_is_ = LinkIs::kBounced;
      if (reconnects == kMaxReconnectsInARound) throw;
    }
  }
}

void Keeper::reconnect() {
  link_is_ = LinkIs::kBounced;
  set_writing(false);
  set_access(Access::kHeld);
  auto fresh = std::make_unique<Link>(cluster_, spec_, options_, sequencer_, [this] { wake(); });
  // A resent write now brings the fence with it, so its earlier copy cannot land after it.
  fresh->connection.wait_for_latest_map();
  wait_for_idle();
  sequencer_.call([&] {
    stack_.use(fresh.get());
    queue_.forget_bounce();
  });
  log::info(name_, "{} was fenced; now at {}", link_->connection.address(),
            fresh->connection.address());
  fenced_writers_.push_back(link_->connection.address());
  close_in_background(std::exchange(link_, std::move(fresh)));
  link_is_ = LinkIs::kUnknown;
}

/// librbd's close waits until every watcher of the image has heard that it took the lock. For a
/// dead watcher that is 5 s, and a parent that is silent for so long would lose the race.
void Keeper::close_in_background(std::unique_ptr<Link> fenced) {
  fenced->base.abandon();
  if (closing_links_.size() == kMaxClosingLinks) closing_links_.pop_front();
  closing_links_.push_back(
      in_parallel("close-link", [link = std::move(fenced)]() mutable { link.reset(); }));
}

void Keeper::close_links() {
  set_access(Access::kLost);
  wait_for_idle();
  set_writing(false);
  link_.reset();
  closing_links_.clear();
}

void Keeper::mend() {
  wait_for_idle();
  if (writing_) link_->base.take_lock({});
  link_->base.mend();
  sequencer_.call([&] { queue_.resume(); });
}

void Keeper::watch_child(bool closing) {
  const cls::Record record = link_->tracker.get();
  if (record.parent.client.session == session_) {
    log::info(name_, "generation {} is promoted", generation_);
    set_phase(DiskPhase::kParent);
    return;
  }
  const cls::Client self{session_, link_->connection.address()};
  if (record.speculation && record.speculation->child == self) {
    if (!closing) return;
    const bool indexed =
        write_index(link_->connection, link_->base.info(), generation_, own_overlays());
    finished_ = link_->tracker.send(cls::ReleaseChild{
                    .generation = generation_, .session = session_, .indexed = indexed}) >= 0;
    if (finished_) link_->ledger_entry.mark_unfenced();
    if (!finished_) wake();  // It collapsed just now.
    return;
  }
  const bool ours_to_delete =
      std::any_of(record.discarded.begin(), record.discarded.end(), [&](const auto& discarded) {
        return discarded.generation.number == generation_ &&
               discarded.child_address == self.address;
      });
  if (!ours_to_delete) throw Lost{"this child was discarded, or another client has replaced it"};
  set_access(Access::kLost);
  wait_for_idle();
  delete_discarded(link_->connection, link_->base.info(), generation_, own_overlays());
  link_->ledger_entry.mark_unfenced();
  throw Lost{"this child was discarded"};
}

void Keeper::seek_writing(bool must_write) {
  if (link_is_ == LinkIs::kAttached && !must_write) {
    const auto speculation = parent_record().speculation;
    if (speculation && !speculation->dirty) return;
  }
  const int allowed = link_->tracker.send(cls::AttachParent{
      .client = {session_, link_->connection.address()}, .must_write = must_write});
  if (allowed == -ECONNABORTED) throw Lost{"this parent was blocklisted, and not by a super"};
  if (allowed < 0) throw Lost{kDeposed};
  if (layers_ == Layers::kUnloaded) {
    link_->connection.wait_for_latest_map();
    load_layers(parent_record(), nullptr);
  }
  if (allowed == 1) {
    // Before the fold starts, every open handle must have seen that it may take no snapshot.
    if (!unfolded_.empty() && layers_ != Layers::kAnnounced) {
      announce_header_change(link_->connection, link_->base.info());
      layers_ = Layers::kAnnounced;
    }
    link_->base.take_lock(fenced_writers_);
    fenced_writers_.clear();
    set_writing(true);
  }
  link_is_ = LinkIs::kAttached;
  set_size(link_->base.current_size_bytes());
  sequencer_.call([&] { stack_.stop_speculating(); });
  set_access(writing_ ? Access::kWriter : Access::kReader);
}

void Keeper::tend_fold() {
  parent_record();
  if (unfolded_.empty()) return;
  const auto fold = sequencer_.call([&] { return queue_.fold_state(); });
  check(fold.error, "cannot fold the overlays of {}", name_);
  if (!fold.finished && (fold.progress == reported_ || Clock::now() < next_report_)) return;
  if (fold.progress.objects_done > 0) next_report_ = Clock::now() + kReportInterval;
  if (fold.finished) {
    for (const auto generation : unfolded_) {
      remove_index(link_->connection, link_->base.info(), generation);
    }
  }
  if (link_->tracker.send(cls::ReportFold{.session = session_,
                                          .progress = fold.progress,
                                          .folded_through = fold.finished ? unfolded_.back() : 0}) <
      0) {
    throw Lost{kDeposed};
  }
  reported_ = fold.progress;
  if (fold.finished) {
    log::info(name_, "generation {} is folded", unfolded_.back());
    unfolded_.clear();
    has_overlays_ = false;
    announce_header_change(link_->connection, link_->base.info());
  }
}

void Keeper::hand_back() {
  set_access(Access::kHeld);
  wait_for_idle();
  link_->base.close();
  check(link_->tracker.send(cls::ReleaseParent{.session = session_}), "cannot close {}", name_);
  link_->ledger_entry.mark_unfenced();
}

void Keeper::lose(const char* reason) {
  log::warning(name_, "{}", reason);
  set_access(Access::kHeld);  // So that whoever sees a request fail also sees the phase.
  set_writing(false);
  set_phase(DiskPhase::kLost);
  set_access(Access::kLost);
  finished_ = true;
}

void Keeper::set_writing(bool writing) {
  const MutexLock lock(mutex_);
  writing_ = writing;
  writer_ = writing ? link_->connection.shared_rados() : nullptr;
}

std::unique_ptr<Connection> Keeper::writer_connection() {
  MutexLock lock(mutex_);
  auto rados = writer_;
  lock.unlock();
  return rados ? std::make_unique<Connection>(std::move(rados), spec_, options_.pool_id) : nullptr;
}

bool Keeper::writes_on(const Connection& connection) {
  const MutexLock lock(mutex_);
  return writer_ == connection.shared_rados();
}

cls::Record Keeper::parent_record() {
  cls::Record record = link_->tracker.get();
  if (record.parent.client.session != session_) throw Lost{kDeposed};
  return record;
}

void Keeper::load_layers(const cls::Record& record, const cls::Generation* own) {
  std::vector<cls::Generation> generations = record.unfolded;
  if (own != nullptr) {
    // If it was promoted a moment ago, the record lists it too.
    std::erase_if(generations, [&](const auto& other) { return other.number >= own->number; });
    generations.push_back(*own);
  }
  std::vector<Layer> layers;
  unfolded_.clear();
  for (const auto& generation : generations) {
    layers.push_back(
        {generation.number, candidates_of(link_->connection, link_->base.info(), generation)});
    unfolded_.push_back(generation.number);
  }
  sequencer_.call([&] { stack_.set_layers(std::move(layers), own != nullptr); });
  has_overlays_ = !unfolded_.empty();
  layers_ = Layers::kLoaded;
}

ObjectSet Keeper::own_overlays() {
  return sequencer_.call([&] { return stack_.layers().back().candidates; });
}

void Keeper::set_access(Access access) {
  access_ = access;
  sequencer_.call([&] { queue_.set_access(access); });
}

void Keeper::set_size(std::uint64_t bytes) {
  if (bytes == size_bytes_) return;
  sequencer_.call([&] { stack_.set_image_bytes(bytes); });
  if (size_bytes_.exchange(bytes) != 0 && options_.on_change) options_.on_change();
}

void Keeper::set_phase(DiskPhase phase) {
  phase_ = phase;
  if (options_.on_change) options_.on_change();
}

void Keeper::wait_for_idle() {
  // As long as the I/O itself takes: nothing can be resent or closed before it has come back.
  auto is_idle = [&] {
    stack_.stop_collecting();
    return queue_.idle();
  };
  while (!wait_until(10s, [&] { return sequencer_.call(is_idle); })) {
    log::warning(name_, "still waiting for Ceph to answer");
  }
}

void Keeper::wake() {
  const MutexLock lock(mutex_);
  woken_ = true;
  changed_.notify_all();
}

std::optional<Clock::time_point> Keeper::waiting_since() {
  const MutexLock lock(mutex_);
  return waiting_since_;
}

void Keeper::refresh(bool will_write) {
  MutexLock lock(mutex_);
  announced_writes_ += will_write ? 1 : 0;
  woken_ = true;
  changed_.notify_all();
  changed_.wait(lock, [&, round = rounds_begun_ + 1]() REQUIRES(mutex_) {
    return life_ == Life::kEnded || rounds_ended_ >= round;
  });
  announced_writes_ -= will_write ? 1 : 0;
}

void Keeper::close() {
  if (!thread_.joinable()) {
    // No claim has succeeded, or it is closed already. A watch that outlived it would hold up
    // every notification.
    if (link_ && options_.is_unclaimed) link_->ledger_entry.mark_unfenced();
    if (link_) close_links();
    return;
  }
  {
    const MutexLock lock(mutex_);
    if (life_ == Life::kOpen) life_ = Life::kClosing;
  }
  wake();
  thread_.join();
  if (close_error_) std::rethrow_exception(close_error_);
}

}  // namespace specreds
