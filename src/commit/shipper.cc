#include "commit/shipper.h"

#include "base/log.h"
#include "base/random.h"
#include "commit/copier.h"
#include "commit/replica_image.h"

namespace specreds::commit {
namespace {

constexpr std::size_t kMaxRemoteAppends = 16;
constexpr std::size_t kMaxPolls = 64;
constexpr auto kHeartbeat = 250ms;
constexpr auto kMemberPoll = 8ms;
constexpr auto kShipperRetry = 500ms;

std::string fsid_of(librados::Rados& rados) {
  std::string fsid;
  rados.cluster_fsid(&fsid);
  return fsid;
}

/// A copy, on a thread of its own.
class Background {
 public:
  explicit Background(const CopyJob& job) {
    std::packaged_task<void(std::stop_token)> task(
        [job](const std::stop_token& stop) { copy_differences(job, stop); });
    result_ = task.get_future().share();
    thread_ = std::jthread(std::move(task));
  }
  /// Throws what the copy threw.
  bool has_ended() {
    if (result_.wait_for(0s) != std::future_status::ready) return false;
    result_.get();
    return true;
  }

 private:
  std::shared_future<void> result_;
  std::jthread thread_;
};

}  // namespace

Shipper::Shipper(Stream& stream, Disk& disk, Logger& logger, WriteLog& local, Setup setup)
    : stream_(stream),
      disk_(disk),
      logger_(logger),
      local_(local),
      setup_(std::move(setup)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void Shipper::describe(Replication& report) {
  if (report.state.empty()) return;
  if (copying_) report.state = "copying";
  report.copied_percent = copying_ ? percent_.load() : report.state == "unprotected" ? 0 : 100;
  const std::lock_guard lock(mutex_);
  report.problem = problem_;
}

void Shipper::set_problem(const std::string& problem) {
  const std::lock_guard lock(mutex_);
  if (std::exchange(problem_, problem) != problem && !problem.empty()) {
    log::warning(local_.info().spec.str(), "the other site: {}", problem);
  }
}

void Shipper::run(const std::stop_token& stop) {
  std::optional<Cluster> cluster;
  std::shared_ptr<librados::Rados> rados;
  do {
    try {
      // A request that times out and lands later is harmless, since the log checks each one.
      if (!cluster) cluster.emplace(setup_.other_site, Cluster::kControlTimeout);
      if (!rados) rados = cluster->connect();
      serve(*cluster, rados, stop);
    } catch (const std::exception& error) {
      copying_ = false;
      set_problem(error.what());
      if (code_of(error) == ESTALE) stream_.lose();
      // A cluster that was built anew never answers a connection to the old one.
      if (code_of(error) == kFenced || is_unanswered(code_of(error))) {
        rados.reset();
        cluster.reset();
      }
    }
  } while (!stream_.progress().lost && pause_unless_stopped(kShipperRetry, stop));
}

void Shipper::serve(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
                    const std::stop_token& stop) {
  if (fsid_of(*rados) == fsid_of(local_.connection().rados())) {
    fail(EINVAL, "it is the same Ceph cluster as this one");
  }
  // A child gets this far during its recovery, so that its first reply need not wait for it.
  auto replica = find_log(rados, local_.info().spec);
  if (replica) replica->header();
  std::optional<LogState> mine;
  while (!(mine = logger_.stored_state())) {
    if (stop.stop_requested() || stream_.progress().lost) return;
    stream_.for_shipper.wait(kHeartbeat);
  }
  if (!replica || replica->header().state.pair != mine->pair) {
    replica = open_replica(cluster, rados, local_.info(), mine->pair);
  }
  Members members(rados, setup_.members);
  ship(*replica, join(*replica, *mine), members, stop);
}

LogHeader Shipper::join(WriteLog& replica, const LogState& mine) {
  LogHeader header = replica.header();
  LogState theirs = header.state;
  if (header.exists()) {
    if (theirs.term > mine.term) fail(ESTALE, "it has been promoted");
    if (theirs.term == mine.term && theirs.epoch > mine.epoch)
      fail(ESTALE, "it has a later writer");
    if (theirs.pair != mine.pair ||
        (theirs.term == mine.term && theirs.role != SiteRole::kStandby)) {
      fail(EEXIST, "its {} is not a standby of this disk", replica.info().spec.str());
    }
  }
  const bool whole = theirs.role == SiteRole::kStandby && theirs.whole_from;
  if (whole && theirs.term == mine.term && theirs.stream == mine.stream &&
      stream_.follow(header.head)) {
    theirs.epoch = mine.epoch;
    if (theirs != header.state) replica.set_state(header, theirs);
    return header;
  }
  // Its image may be torn until its log is applied. A member's replica may never get to its end.
  const bool was_active = header.exists() && theirs.role != SiteRole::kStandby;
  const bool applied = header.tail == header.head;
  if (was_active ? theirs.role != SiteRole::kDeposed || !applied
                 : whole && !applied && setup_.members.empty()) {
    fail(EAGAIN, "it has not applied its log; is a monitor leading there?");
  }
  if (whole || was_active) keep_last_whole(replica);
  LogState fresh{mine.pair, mine.term, SiteRole::kStandby, mine.epoch};
  fresh.copy = random_id();
  if (header.exists()) {
    // First, so that it can be neither promoted nor appended to. The stream comes with the new
    // positions, so that nothing which was read under the old ones can be trimmed.
    replica.set_state(header, fresh);
    header = replica.header();
    if (header.state != fresh) fail(ECANCELED, "its log has changed");
  }
  stream_.set_protection(Protection::kAlone);
  const Position start = stream_.restart_replica();
  fresh.stream = mine.stream;
  replica.rewrite(header, fresh, start, start);
  log::info(replica.info().spec.str(), "copying to the other site");
  return header;
}

void Shipper::poll_members(Members& members, InFlight& polls) {
  for (std::size_t member = 0; member < members.size(); ++member) {
    WriteLog* log = stream_.awaits_member(member) ? members.find(member) : nullptr;
    if (log == nullptr || polls.count() >= kMaxPolls) continue;
    log->header([this, &members, member, done = polls.add()](int result, const LogHeader& header) {
      if (!header.exists()) members.doubt(member);
      // The head of a promoted log, or of one about to restart, is not of this site's writes.
      if (result == 0 && header.state.role == SiteRole::kStandby && header.state.stream != 0) {
        stream_.on_member_shipped(member, header.head);
      }
      done(result);
    });
  }
}

void Shipper::ship(WriteLog& replica, LogHeader header, Members& members,
                   const std::stop_token& stop) {
  std::atomic<Position> tail = header.tail;
  std::optional<Background> copy;
  percent_ = 0;
  copying_ = !header.state.whole_from;
  if (copying_) copy.emplace(CopyJob{stream_, disk_, local_, replica, header.head, percent_});
  Mark last_marker = 0;
  std::optional<Position> whole_from;
  std::future<void> dropping;
  InFlight appends(&stream_.for_shipper);
  InFlight polls;
  Clock::time_point next_heartbeat;
  Clock::time_point next_poll;
  while (!stop.stop_requested()) {
    check(appends.error(), "cannot append to its log");
    check(polls.error(), "cannot read its log");
    const auto progress = stream_.progress();
    if (progress.lost) return;
    if (!progress.following) fail(ERANGE, "it fell further behind than the log is long");

    const auto now = Clock::now();
    const Position room_ends = tail + kLogBytes;
    const auto bytes = bytes_of(
        stream_.batches(header.head, std::min(progress.logged, room_ends), kMaxBatchBytes));
    if (bytes.length() > 0 && appends.count() < kMaxRemoteAppends) {
      const Position start = std::exchange(header.head, header.head + bytes.length());
      replica.append(header, start, bytes, std::nullopt,
                     appends.add([this, end = header.head, now] { stream_.on_shipped(end, now); }));
      continue;
    }
    if (now >= next_heartbeat && polls.count() < kMaxPolls) {
      next_heartbeat = now + kHeartbeat;
      const bool full = bytes.length() == 0 && header.head < progress.logged;
      set_problem(full ? "its log is full; is a monitor leading there?" : "");
      replica.header([&, now, mine = header.state, sent = header.head, done = polls.add()](
                         int result, const LogHeader& seen) {
        const bool ours = seen.state.role == SiteRole::kStandby && seen.state.term == mine.term &&
                          seen.state.epoch == mine.epoch;
        if (result == 0 && ours) {
          tail = seen.tail;
          stream_.on_shipped(std::min(seen.head, sent), now);
        }
        done(result == 0 && !ours ? -ECANCELED : result);
      });
    }
    if (members.size() > 0 && now >= next_poll) {
      const std::size_t before = polls.count();
      poll_members(members, polls);
      if (polls.count() > before) next_poll = now + kMemberPoll;
    }

    const bool copied = !copy || copy->has_ended();
    if (copied && progress.protection != Protection::kProtected &&
        progress.logged - progress.shipped <= kMaxBatchBytes && stream_.is_answering(now)) {
      stream_.set_protection(Protection::kProtected);
    }
    // It is whole once it has all that earlier replies depended on, which a batch cut now records
    // for the other members too. It becomes fit for promotion only when this site has durably begun
    // to wait for it.
    if (!copy || progress.protection != Protection::kProtected) {
      last_marker = 0;
      whole_from.reset();
    } else if (last_marker == 0) {
      stream_.end_copy({});
      last_marker = stream_.progress().accepted;
    } else if (!whole_from && progress.batched >= last_marker) {
      whole_from = progress.head;
    }
    if (whole_from && progress.shipped >= *whole_from &&
        logger_.stored_state()->protection == Protection::kProtected) {
      LogState whole = header.state;
      whole.whole_from = whole_from;
      replica.set_state(header, whole);
      copy.reset();
      copying_ = false;
      log::info(replica.info().spec.str(), "the other site has a whole replica");
      dropping = std::async(std::launch::async, [&] { drop_last_whole(replica); });
    }
    stream_.for_shipper.wait(now < next_poll ? kMemberPoll : 50ms);
  }
}

}  // namespace specreds::commit
