#include "commit/pipeline.h"

#include <cstring>

#include "base/log.h"
#include "base/random.h"
#include "base/thread.h"
#include "disk/superposition.h"
#include "replica/join.h"

namespace specreds::commit {
namespace {

/// The longer it is, the more writes to one place become one.
constexpr auto kApplyInterval = 1s;
/// A busy log is trimmed after each part, so that appends go on while it is applied.
constexpr std::uint64_t kRoundBytes = kLogBytes / 4;
constexpr auto kWatchInterval = 250ms;
constexpr auto kSnapshotCatchUp = 20s;
constexpr auto kShipBeforeClosing = 10s;

}  // namespace

Pipeline::Pipeline(const Cluster& cluster, const ImageSpec& spec, DiskOptions options,
                   CommitOptions commit)
    : commit_(std::move(commit)), on_change_(options.on_change ? options.on_change : [] {}) {
  if (is_remote(commit_.mode) && commit_.other_site.empty()) {
    fail(EINVAL, "the mode {} needs a volume driver with --other-site", name_of(commit_.mode));
  }
  const bool is_child = options.role == Role::kChild;
  options.on_change = [this] {
    if (started_) stream_->for_logger.raise();
    on_change_();
  };
  image_.emplace(cluster, spec, std::move(options), [this] { return catch_up(kSnapshotCatchUp); });
  auto rados = cluster.connect();
  log_ = WriteLog::open(rados, cluster.complete(spec));
  start(cluster, std::move(rados), is_child);
}

void Pipeline::start(const Cluster& cluster, std::shared_ptr<librados::Rados> rados,
                     bool is_child) {
  // The last writer is fenced by now. This read takes the fence to the log's placement group.
  log_->connection().wait_for_latest_map();
  const LogHeader found = log_->header();
  const ImageInfo& info = log_->info();
  if (found.state.role != SiteRole::kActive) {
    fail(EROFS, "{} is not at the active site; see: specreds failover --to-site", info.spec.str());
  }
  const LogState state = state_to_claim(found, commit_.mode, random_id());
  stream_.emplace(Stream::Setup{commit_.mode, commit_.members.size(), is_child, state.protection,
                                found.tail, log_->read(found, found.tail)});
  started_ = true;

  auto control = std::make_shared<Superposition>(cluster, info.spec, rados, info.id);
  auto force_collapse = [control, generation = disk().generation()] {
    log::warning(control->info().spec.str(),
                 "the child has no room left, so it collapses the disk");
    control->collapse(generation, true);
  };
  logger_.emplace(*stream_, disk(),
                  Logger::Setup{info, found, state, !is_remote(commit_.mode),
                                Members(rados, commit_.members), force_collapse, on_change_});
  applier_ = Thread("applier", [this](const std::stop_token& stop) { keep_applying(stop); });
  if (!is_remote(commit_.mode)) return;
  shipper_.emplace(
      *stream_, disk(), *logger_, *log_,
      Shipper::Setup{commit_.other_site, commit_.members, found.settings.copy_bytes_per_second});
  watcher_ = Thread("group-watcher", [this, rados](const std::stop_token& stop) {
    keep_watching(Members(rados, commit_.members), stop);
  });
}

Pipeline::~Pipeline() {
  stop();
}

bool Pipeline::fits(std::uint64_t offset, std::uint64_t length) {
  return offset <= size_bytes() && length <= size_bytes() - offset;
}

void Pipeline::read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) {
  if (!fits(offset, target.size())) return completion(-EINVAL);
  if (stream_->progress().lost) return completion(-kFenced);
  // Whatever is not among these is in the image already.
  auto newer = stream_->unapplied(offset, offset + target.size());
  std::uint64_t covered = 0;
  for (const Write& write : newer) covered += write.length;
  auto finish = [=, newer = std::move(newer), completion = std::move(completion)](int result) {
    for (const Write& write : newer) {
      char* place = target.data() + (write.offset - offset);
      if (write.data.length() == 0) std::memset(place, 0, write.length);
      write.data.begin().copy(write.data.length(), place);
    }
    completion(result);
  };
  if (covered == target.size()) return finish(0);
  disk().read(offset, target, std::move(finish));
}

void Pipeline::write(std::uint64_t offset, std::span<const char> data,
                     Disk::Completion completion) {
  if (!fits(offset, data.size())) return completion(-EINVAL);
  if (data.size() > Disk::kMaxWriteBytes) return completion(-EINVAL);
  Write write{offset, data.size()};
  if (!data.empty()) {
    write.data.push_back(ceph::buffer::copy(data.data(), static_cast<unsigned>(data.size())));
  }
  stream_->accept(std::move(write), std::move(completion));
}

void Pipeline::write_zeroes(std::uint64_t offset, std::uint64_t length,
                            Disk::Completion completion) {
  if (!fits(offset, length)) return completion(-EINVAL);
  stream_->accept({offset, length}, std::move(completion));
}

void Pipeline::when_safe(std::function<void()> release) {
  stream_->when_safe(std::move(release));
}

void Pipeline::when_active(std::function<void()> release) {
  stream_->when_active(std::move(release));
}

Backing::Health Pipeline::health() {
  const auto progress = stream_->progress();
  const auto logging = std::chrono::floor<std::chrono::milliseconds>(logger_->stalled_for());
  Health health{progress.settled ? DiskPhase::kParent : DiskPhase::kChild,
                std::max(disk().stalled_for(), logging), true, stream_->replication(Clock::now())};
  if (progress.lost) health.phase = DiskPhase::kLost;
  if (shipper_) shipper_->describe(health.replication);
  return health;
}

void Pipeline::keep_applying(const std::stop_token& stop) {
  std::string last_problem;
  for (; !stop.stop_requested(); stream_->for_applier.wait(kApplyInterval)) {
    const auto progress = stream_->progress();
    if (progress.lost) return;
    if (progress.applied == progress.logged || !logger_->stored_state()) continue;
    try {
      const BatchList batches = stream_->batches(progress.applied, progress.logged, kRoundBytes);
      image_->apply(batches, ImageWriter::Copies::kSkip);
      stream_->on_applied(batches.back()->end());
      if (batches.back()->end() < progress.logged) stream_->for_applier.raise();
    } catch (const std::exception& error) {
      if (std::exchange(last_problem, error.what()) == error.what()) continue;
      log::warning(log_->info().spec.str(), "{}", error.what());
    }
  }
}

void Pipeline::keep_watching(Members members, const std::stop_token& stop) {
  for (Clock::time_point next_review; !stop.stop_requested() && !stream_->progress().lost;) {
    try {
      if (const auto replies = stream_->unstamped_replies()) {
        std::vector<Position> heads;
        for (const Dependency& head : members.heads()) heads.push_back(head.position);
        stream_->stamp(*replies, heads);
      } else {
        stream_->for_group.wait(kWatchInterval);
      }
      if (Clock::now() < next_review) continue;
      next_review = Clock::now() + kWatchInterval;
      const LogHeader header = log_->header();
      if (header.state.role != SiteRole::kActive) stream_->lose();
      stream_->review(Clock::now(), header.settings.patience);
      shipper_->limit_copy(header.settings.copy_bytes_per_second);
    } catch (const std::exception& error) {
      log::warning(log_->info().spec.str(), "{}", error.what());
      pause_unless_stopped(1s, stop);
    }
  }
}

bool Pipeline::catch_up(Clock::duration limit) {
  if (!started_) return false;
  const auto before = stream_->progress();
  if (before.speculative) return true;  // It does not write to the image.
  return wait_until(limit, [&] {
    const auto progress = stream_->progress();
    stream_->for_applier.raise();
    return progress.applied_mark >= before.accepted || progress.lost;
  });
}

void Pipeline::close() {
  if (std::exchange(closed_, true)) return;
  auto is_over = [&](const Stream::Progress& now) { return now.lost || now.speculative; };
  if (shipper_) {
    (void)wait_until(kShipBeforeClosing, [&] {
      const auto now = stream_->progress();
      return is_over(now) || now.protection != Protection::kProtected ||
             (now.all_logged() && now.shipped == now.logged);
    });
  }
  // Writes for which the replica leaves no room are dropped, as in a crash. No reply has depended
  // on them.
  while (!catch_up(1s)) {
    if (const auto now = stream_->progress(); now.is_full() && now.applied == now.head) break;
  }
  if (!is_over(stream_->progress())) logger_->finish();
  stop();
  disk().close();
}

void Pipeline::stop() {
  stream_->lose();
  if (shipper_) shipper_->request_stop();
  applier_ = {};
  watcher_ = {};
  logger_->join();
}

}  // namespace specreds::commit
