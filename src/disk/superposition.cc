#include "disk/superposition.h"

#include <algorithm>
#include <future>

#include "base/error.h"
#include "base/thread.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "disk/disk.h"
#include "disk/io/full_pool.h"
#include "disk/store/generations.h"
#include "disk/store/tracker.h"

namespace specreds {
namespace {

constexpr int kMaxSealAttempts = 16;
/// A live child notices within a tenth of a second, and knows exactly what to delete.
constexpr auto kChildCleanUpGrace = 3s;
constexpr auto kMaxFoldStall = 120s;

const cls::Discarded* find_discarded(const cls::Record& record, std::uint64_t generation) {
  const auto found =
      std::find_if(record.discarded.begin(), record.discarded.end(),
                   [&](const auto& one) { return one.generation.number == generation; });
  return found == record.discarded.end() ? nullptr : &*found;
}

}  // namespace

Superposition::Superposition(Cluster cluster, const ImageSpec& spec,
                             std::shared_ptr<librados::Rados> rados, const std::string& image_id,
                             std::optional<std::int64_t> pool_id)
    : cluster_(std::move(cluster)),
      connection_(std::make_unique<Connection>(rados ? std::move(rados) : cluster_.connect(),
                                               cluster_.complete(spec), pool_id)),
      info_(describe(*connection_, image_id)) {}

Superposition::~Superposition() = default;

cls::Record Superposition::state() {
  return Tracker(*connection_, info_).get();
}

void Superposition::refuse_stock_client(const std::string& address) const {
  fail(EBUSY,
       "{} is held by a stock RBD client at {}, which would not survive the fence; close it, or "
       "fence it for good with --final",
       info_.spec.str(), address);
}

std::uint64_t Superposition::super(bool is_final) {
  const std::uint64_t generation = begin(is_final);
  seal(generation);
  return generation;
}

std::uint64_t Superposition::begin(bool is_final) {
  const std::string name = info_.spec.str();
  const ImageInfo now = describe(*connection_, info_.id);
  require_supported(*connection_, now);

  const cls::Record record = state();
  if (record.speculation && record.speculation->sealed) {
    fail(EBUSY, "{0} already has a child; first run: rbd collapse {0} --promote|--abort", name);
  }
  if (!now.has_exclusive_lock()) deal_with_stock_watchers(record, is_final);

  // An unsealed speculation is a super that was interrupted.
  const std::uint64_t generation = record.last_generation + (record.speculation ? 0 : 1);
  const int begun =
      Tracker(*connection_, info_)
          .send(cls::Begin{
              .generation = generation, .size_bytes = now.size_bytes, .is_final = is_final});
  if (begun == -EMLINK) {
    fail(EMLINK, "{0} has {1} generations to fold or delete; run: specreds tidy {0}", name,
         cls::kMaxPendingGenerations);
  }
  if (begun == -EBUSY || begun == -ESTALE) {
    fail(EBUSY, "another super of {0} has begun; end it with: rbd collapse {0} --abort", name);
  }
  check(begun, "cannot begin a super of {}", name);
  return generation;
}

void Superposition::seal(std::uint64_t generation) {
  try {
    fence_and_seal(generation);
  } catch (const Error& error) {
    if (error.code() == EBUSY || error.code() == EACCES) collapse(generation, false);
    if (error.code() == EALREADY) fail(EBUSY, "{}", error.what());
    throw;
  }
}

/// Without a lock, only a watch shows a stock writer, and only if no SpecREDS client could be it.
void Superposition::deal_with_stock_watchers(const cls::Record& record, bool is_final) {
  if (!record.parent.client.address.empty()) return;
  for (const std::string& address : watchers_of(*connection_, info_)) {
    const bool ours = std::any_of(record.discarded.begin(), record.discarded.end(),
                                  [&](const auto& one) { return one.child_address == address; });
    if (ours) continue;
    if (!is_final) refuse_stock_client(address);
    fence(*connection_, address);
  }
}

void Superposition::fence_and_seal(std::uint64_t generation) {
  Tracker tracker(*connection_, info_);
  auto current = [&] {
    auto speculation = tracker.get().speculation;
    if (!speculation || speculation->generation.number != generation) {
      fail(ECANCELED, "the super of {} was aborted", info_.spec.str());
    }
    return *speculation;
  };
  const std::string writer = current().fence_address;
  if (!writer.empty()) fence(*connection_, writer);

  for (int attempt = 0; attempt < kMaxSealAttempts; ++attempt) {
    // The order matters. If the generation is clean after the lock was read, then the holder is
    // not the parent on a new connection.
    const std::string lock = tracker.lock_bytes();
    const auto holder = lock_holder(*connection_, info_);
    const cls::Speculation speculation = current();
    cls::Seal request{.generation = generation};
    if (!speculation.dirty && !speculation.sealed) {
      if (holder && holder->address != writer) {
        // A lock from `rbd lock add` has no watcher, and stock librbd never breaks one.
        const bool live = !holder->cookie.starts_with("auto ") ||
                          is_watching(*connection_, info_, holder->address);
        if (live && !speculation.is_final) refuse_stock_client(holder->address);
        fence(*connection_, holder->address);
      }
      request.fenced_lock = lock;
    }
    const int result = tracker.send(request);
    if (result == -EAGAIN || result == -ESTALE) continue;
    if (result == -EALREADY) fail(EALREADY, "another super of {} came first", info_.spec.str());
    check(result, "cannot complete the super of {}", info_.spec.str());
    return;
  }
  fail(EBUSY, "the lock of {} keeps changing hands", info_.spec.str());
}

Outcome Superposition::collapse(std::uint64_t generation, bool promote) {
  const int result = Tracker(*connection_, info_)
                         .send(cls::Collapse{.generation = generation, .promote = promote});
  if (result == -EINPROGRESS) {
    fail(EINPROGRESS, "cannot promote the child of {}: a fence is not complete", info_.spec.str());
  }
  if (result == -ESTALE) {
    fail(ESTALE, "a later generation of {} than {} has been promoted", info_.spec.str(),
         generation);
  }
  check(result, "cannot collapse generation {} of {}", generation, info_.spec.str());
  return result == 1 ? Outcome::kPromoted : Outcome::kDiscarded;
}

void Superposition::clean_up() {
  for (const auto& [generation, child] : state().discarded) {
    auto is_gone = [&, number = generation.number] {
      return find_discarded(state(), number) == nullptr;
    };
    if (!child.empty()) {
      const bool alive = is_watching(*connection_, info_, child);
      if (wait_until(alive ? kChildCleanUpGrace : 0s, is_gone)) continue;
      fence(*connection_, child);
    } else {
      connection_->wait_for_latest_map();  // An earlier child may have been fenced.
    }
    delete_discarded(*connection_, info_, generation.number,
                     candidates_of(*connection_, info_, generation));
  }
}

void Superposition::finish_fold(std::uint64_t generation, const Cluster& disk_cluster,
                                const std::function<void(const cls::FoldProgress&)>& on_progress) {
  std::future<void> folder;
  cls::FoldProgress progress;
  auto deadline = Clock::now() + kMaxFoldStall;
  for (;; std::this_thread::sleep_for(20ms)) {
    const cls::Record record = state();
    if (record.unfolded.empty() || record.unfolded.front().number > generation) break;
    if (std::exchange(progress, record.fold) != record.fold) {
      deadline = Clock::now() + kMaxFoldStall;
      on_progress(progress);
    }
    if (Clock::now() > deadline) {
      if (!folder.valid() && !record.speculation && is_full(*connection_, info_)) {
        fail(ETIMEDOUT,
             "the parent of {0} cannot fold, because its pool is full. Nothing is lost; make room, "
             "or "
             "depose the parent with: rbd super --final --no-map {0} && rbd collapse --abort {0} "
             "&& specreds tidy {0}",
             info_.spec.str());
      }
      fail(ETIMEDOUT,
           "the fold of {0} has stalled{1}. Nothing is lost; to go on, run: specreds tidy {0}",
           info_.spec.str(), record.speculation ? ", until its child collapses" : "");
    }
    if (folder.valid()) {
      if (folder.wait_for(0s) == std::future_status::ready) folder.get();
      continue;
    }
    // A parent without write permission is between connections, unless it is dead.
    const cls::Parent& parent = record.parent;
    const bool settling =
        parent.client.session != 0 && Clock::now() + kMaxFoldStall < deadline + 2s;
    if (record.speculation || settling || is_watching(*connection_, info_, parent.client.address)) {
      continue;
    }
    // Detached, so that a fold that hangs cannot hold up the timeout.
    const DiskOptions options{.image_id = info_.id,
                              .knows_log = true,
                              .pool_id = connection_->pool().get_id(),
                              .folds_in_full_pool = is_full(*connection_, info_)};
    std::packaged_task<void()> task(
        [disk_cluster, spec = info_.spec, options] { Disk(disk_cluster, spec, options).close(); });
    folder = task.get_future();
    leave_running("folder", std::move(task));
  }
  if (folder.valid() && folder.wait_for(kMaxFoldStall) == std::future_status::ready) folder.get();
  // The parent does this too, but the caller may want a snapshot before it has.
  announce_header_change(*connection_, info_);
}

bool Superposition::is_blank() {
  const cls::Record record = state();
  if (!record.unfolded.empty()) return false;
  librbd::Image image;
  connection_->open_image(image, true, info_.id);
  std::uint64_t size = 0;
  check(image.size(&size), "cannot read {}", info_.spec.str());
  auto stop_at_data = [](std::uint64_t, std::size_t, int exists, void*) {
    return exists != 0 ? -ECANCELED : 0;
  };
  const int result = image.diff_iterate2(nullptr, 0, size, true, true, stop_at_data, nullptr);
  if (result == -ECANCELED) return false;
  check(result, "cannot tell whether {} is blank", info_.spec.str());
  return true;
}

}  // namespace specreds
