#include "commit/shipper.h"

#include <future>

#include "base/log.h"
#include "base/mutex.h"
#include "base/random.h"
#include "base/thread.h"
#include "commit/copier.h"
#include "commit/replica_image.h"
#include "replica/join.h"
#include "replica/sender.h"

namespace specreds::commit {
namespace {

constexpr auto kClaimPoll = 250ms;
constexpr auto kShipperRetry = 500ms;
constexpr auto kSnapshotRetry = 1min;

std::string fsid_of(librados::Rados& rados) {
  std::string fsid;
  rados.cluster_fsid(&fsid);
  return fsid;
}

}  // namespace

/// A copy, on a thread of its own.
class Shipper::Background {
 public:
  explicit Background(const CopyJob& job) {
    std::packaged_task<void(std::stop_token)> task(
        [job](const std::stop_token& stop) { copy_differences(job, stop); });
    result_ = task.get_future().share();
    thread_ = Thread("copier", std::move(task));
  }
  /// Throws what the copy threw.
  bool has_ended() {
    if (result_.wait_for(0s) != std::future_status::ready) return false;
    result_.get();
    return true;
  }

 private:
  std::shared_future<void> result_;
  Thread thread_;
};

/// Sends a Sender's requests, until one fails.
class Shipper::Session {
 public:
  Session(Shipper& shipper, WriteLog& replica, LogHeader header, Members members)
      : shipper_(shipper),
        stream_(shipper.stream_),
        replica_(replica),
        header_(std::move(header)),
        members_(std::move(members)),
        sender_(stream_, header_, members_.size()),
        requests_(&stream_.for_shipper) {}

  void run(const std::stop_token& stop) {
    while (!stop.stop_requested() && !stream_.progress().lost) {
      check(requests_.error(), "cannot use its log");
      const Protection stored = shipper_.logger_.stored_state()->protection;
      const bool has_copied = copy_ && copy_->has_ended();
      MutexLock lock(mutex_);
      if (has_copied) sender_.on_copy_ended();
      const auto request = sender_.next(stored, Clock::now());
      const auto copy_from = sender_.copy_from();
      const auto idle_limit = sender_.idle_limit();
      const bool is_blocked = sender_.is_blocked();
      lock.unlock();

      if (!copy_from) copy_.reset();
      if (copy_from && !copy_) begin_copy(*copy_from);
      if (request) {
        send(*request);
        continue;
      }
      if (!is_blocked) last_unblocked_ = Clock::now();
      const bool is_full = Clock::now() > last_unblocked_ + kSiteLease;
      shipper_.set_problem(is_full ? "its log is full; is a monitor leading there?" : "");
      stream_.for_shipper.wait(idle_limit);
    }
  }

 private:
  using Request = Sender::Request;

  void begin_copy(std::uint64_t first_object) {
    auto has_room = [this] {
      const MutexLock lock(mutex_);
      return sender_.has_room_for_copy(Clock::now());
    };
    auto on_copied = [this](std::uint64_t objects, std::uint64_t bytes) {
      const MutexLock lock(mutex_);
      sender_.on_copied(objects, bytes);
    };
    if (first_object > 0) log::info(name(), "the copy goes on from object {}", first_object);
    copy_.emplace(CopyJob{stream_, shipper_.disk_, shipper_.local_, replica_, first_object,
                          shipper_.copy_progress_, shipper_.copy_bytes_per_second_, has_room,
                          on_copied});
  }

  void send(const Request& request) {
    auto answer = [this, request, done = requests_.add()](int result, const LogHeader& seen = {}) {
      if (const MutexLock lock(mutex_);
          result == 0 && !sender_.on_answer(request, seen, Clock::now())) {
        result = -ECANCELED;
      }
      done(result);
    };
    try {
      dispatch(request, answer);
    } catch (const std::exception& error) {
      answer(-code_of(error));
      throw;
    }
  }

  void dispatch(const Request& request, const auto& answer) {
    switch (request.kind) {
      case Request::Kind::kAppend:
        return replica_.append(header_, request.batches.front()->start, bytes_of(request.batches),
                               std::nullopt, answer);
      case Request::Kind::kPoll:
        return replica_.header(answer);
      case Request::Kind::kPollMember: {
        WriteLog* log = members_.find(request.number);
        if (log == nullptr) return answer(0);
        return log->header(
            [this, member = request.number, answer](int result, const LogHeader& seen) {
              if (!seen.exists()) members_.doubt(member);
              answer(result, seen);
            });
      }
      case Request::Kind::kNoteCopied:
        return replica_.note_copied(header_, request.number, answer);
      case Request::Kind::kMarkWhole:
        replica_.set_state(header_, request.state);
        log::info(name(), "the other site has a whole replica");
        return answer(0);
      case Request::Kind::kRemoveSnapshot:
        dropping_ =
            Thread("drop-snapshot", [this, id = request.number](const std::stop_token& stop) {
              do {
                try {
                  return drop_last_whole(replica_, id);
                } catch (const std::exception& error) {
                  log::warning(name(), "the other site: {}", error.what());
                }
              } while (pause_unless_stopped(kSnapshotRetry, stop));
            });
        return answer(0);
    }
  }

  [[nodiscard]] std::string name() const { return replica_.info().spec.str(); }

  Shipper& shipper_;
  Stream& stream_;
  WriteLog& replica_;
  LogHeader header_;
  Members members_;
  Clock::time_point last_unblocked_ = Clock::now();
  Mutex mutex_;
  Sender sender_ GUARDED_BY(mutex_);
  Thread dropping_;
  InFlight requests_;
  std::optional<Background> copy_;
};

Shipper::Shipper(Stream& stream, Disk& disk, Logger& logger, WriteLog& local, Setup setup)
    : stream_(stream),
      disk_(disk),
      logger_(logger),
      local_(local),
      setup_(std::move(setup)),
      copy_bytes_per_second_(setup_.copy_bytes_per_second),
      thread_("shipper", [this](const std::stop_token& stop) { run(stop); }) {}

void Shipper::describe(Replication& report) {
  if (report.state.empty()) return;
  report.copied_percent = report.state == "unprotected" ? 0 : 100;
  if (report.state == "copying") copy_progress_.describe(report);
  const MutexLock lock(mutex_);
  if (!problem_.empty()) report.problem = problem_;
}

void Shipper::set_problem(const std::string& problem) {
  const MutexLock lock(mutex_);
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
    stream_.for_shipper.wait(kClaimPoll);
  }
  LogHeader header = replica ? replica->header() : LogHeader();
  if (header.state.pair != mine->pair) {
    replica = open_replica(cluster, rados, local_.info(), mine->pair);
    header = replica->header();
  }
  Session(*this, *replica, join(*replica, header, *mine), Members(rados, setup_.members)).run(stop);
}

LogHeader Shipper::join(WriteLog& replica, LogHeader header, const LogState& mine) {
  Join join(stream_, mine, !setup_.members.empty(), random_id());
  for (std::uint64_t snapshot = 0;; header = replica.header()) {
    const Step step = join.next(header, snapshot);
    switch (step.kind) {
      case Step::Kind::kDone:
        return header;
      case Step::Kind::kSetState:
        replica.set_state(header, step.state);
        break;
      case Step::Kind::kRewrite:
        replica.rewrite(header, step.state, step.position, step.position);
        log::info(replica.info().spec.str(), "copying to the other site");
        break;
      case Step::Kind::kFindSnapshot:
        snapshot = find_last_whole(replica);
        break;
      case Step::Kind::kRemoveSnapshot:
        drop_last_whole(replica, step.snapshot);
        break;
      case Step::Kind::kTakeSnapshot:
        snapshot = keep_last_whole(replica);
        break;
      default:
        throw Error(step.code, step.reason);
    }
    if (step.is_last) return header;
  }
}

}  // namespace specreds::commit
