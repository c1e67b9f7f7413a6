#include "monitor/site_watcher.h"

#include "base/mutex.h"
#include "base/thread.h"
#include "replica/promotion.h"
#include "site/moves.h"
#include "site/standby.h"

namespace specreds {
namespace {

constexpr auto kOtherSiteTimeout = 5s;
constexpr auto kSitePoll = 200ms;
constexpr auto kHandOverGrace = 5s;
constexpr auto kStandingReview = 50ms;

}  // namespace

std::shared_ptr<librados::Rados> OtherCluster::rados() {
  const MutexLock lock(mutex_, std::try_to_lock);
  if (!lock.owns_lock()) fail(EINPROGRESS, "it is being connected to");
  if (!rados_) rados_ = Cluster(arguments_, kOtherSiteTimeout).connect();
  return rados_;
}

void OtherCluster::give_up_on(const std::shared_ptr<librados::Rados>& silent) {
  const MutexLock lock(mutex_);
  if (rados_ == silent) rados_.reset();
}

struct SiteWatcher::Shared {
  const Setup setup;
  std::stop_source stopping;
  Mutex mutex;
  std::vector<replica::OtherSite> other GUARDED_BY(mutex){setup.disks.size()};
  std::vector<replica::Facts> facts GUARDED_BY(mutex);
  std::string own_problem GUARDED_BY(mutex);
  std::string other_problem GUARDED_BY(mutex);

  void watch_other(OtherCluster& cluster, const Authority& authority) {
    std::shared_ptr<librados::Rados> rados;
    std::optional<site::GroupLogs> logs;
    do {
      const auto asked = Clock::now();
      std::string problem;
      try {
        if (!logs) logs.emplace(rados = cluster.rados(), setup.disks);
        logs->refresh_headers();
        // First, or a hand-over that fails would leave an old answer to depose this site again.
        note_answer(*logs, asked);
        finish_hand_over(*logs, authority);
      } catch (const std::exception& error) {
        if (code_of(error) == EINPROGRESS && Clock::now() < began + kOtherSiteTimeout) continue;
        problem = std::string("the monitor cannot ask the other site: ") + error.what();
        if (logs && is_unanswered(code_of(error))) {
          logs.reset();
          cluster.give_up_on(std::exchange(rados, nullptr));
        }
      }
      const MutexLock lock(mutex);
      other_problem = problem;
      for (replica::OtherSite& seen : other) seen.asked = true;
    } while (pause_unless_stopped(kSitePoll, stopping.get_token()));
  }

  void note_answer(const site::GroupLogs& logs, Clock::time_point asked) {
    const MutexLock lock(mutex);
    for (std::size_t i = 0; i < other.size(); ++i) other[i] = {true, asked, logs.members[i].header};
  }

  /// For a switchover whose command was interrupted after it had stopped this site.
  void finish_hand_over(site::GroupLogs& replicas, const Authority& authority) {
    bool unfinished = false;
    MutexLock lock(mutex);
    for (std::size_t i = 0; i < facts.size(); ++i) {
      unfinished |= replica::is_unfinished_hand_over(facts[i].own, replicas.members[i].header);
    }
    lock.unlock();
    if (!unfinished) hand_over_due = Clock::now() + kHandOverGrace;
    if (Clock::now() < hand_over_due) return;
    site::GroupLogs sources(authority.store->rados(), setup.disks);
    site::hand_over(sources, replicas);
  }

  void watch_own(const Authority& authority, Turns& turns) {
    std::set<std::string> disks;
    for (const ImageSpec& disk : setup.disks) disks.insert(disk.str());
    const auto turn = turns.take(disks, stopping.get_token(), kSitePoll * 5, [this] {
      const MutexLock lock(mutex);
      own_problem = "the work on its replica that began before the reload has not ended yet";
    });
    if (!turn) return;
    site::GroupLogs logs(authority.store->rados(), setup.disks);
    site::Standby standby(authority.disks, authority.store->rados());
    bool is_busy = false;
    do {
      std::string problem;
      is_busy = false;
      try {
        authority.lease->check();
        learn(logs);
        is_busy = standby.tend(logs);
      } catch (const std::exception& error) {
        // A change by the other site's shipper is routine.
        if (code_of(error) != ECANCELED) problem = error.what();
      }
      const MutexLock lock(mutex);
      own_problem = problem;
    } while (pause_unless_stopped(is_busy ? 0ms : kSitePoll, stopping.get_token()));
  }

  void learn(site::GroupLogs& logs) {
    std::vector<replica::Facts> fresh;
    MutexLock lock(mutex);
    for (const auto& seen : other)
      fresh.push_back({setup.is_first_site, setup.may_carry_on, {}, seen, Clock::now()});
    lock.unlock();
    logs.refresh();
    for (std::size_t i = 0; i < fresh.size(); ++i) fresh[i].own = logs.members[i].header;
    lock.lock();
    facts = fresh;
    lock.unlock();

    for (std::size_t i = 0; i < fresh.size(); ++i) {
      const replica::LogHeader& header = logs.members[i].header;
      logs.members[i].superseded = replica::is_superseded(fresh[i]);
      const replica::LogSettings& wanted = setup.settings.at(logs.members[i].image);
      if (header.is(replica::SiteRole::kActive) && header.settings != wanted) {
        logs.log(i).set_settings(wanted);
      }
    }
  }

  const Clock::time_point began = Clock::now();
  Clock::time_point hand_over_due = began + kHandOverGrace;
};

SiteWatcher::SiteWatcher(Setup setup, const Authority& authority,
                         std::shared_ptr<OtherCluster> other, std::shared_ptr<Turns> turns,
                         Task on_change)
    : shared_(new Shared{std::move(setup)}), on_change_(std::move(on_change)) {
  leave_running("other-site", [shared = shared_, other = std::move(other), authority] {
    shared->watch_other(*other, authority);
  });
  leave_running("own-site", [shared = shared_, authority, turns = std::move(turns)] {
    shared->watch_own(authority, *turns);
  });
  scope_.after(kStandingReview, [this] { review(); });
}

SiteWatcher::~SiteWatcher() {
  shared_->stopping.request_stop();
}

const SiteWatcher::Setup& SiteWatcher::setup() const {
  return shared_->setup;
}

void SiteWatcher::review() {
  scope_.after(kStandingReview, [this] { review(); });
  MutexLock lock(shared_->mutex);
  replica::Standing group = rules_.review(shared_->facts, Clock::now());
  if (!shared_->own_problem.empty()) group.problem = shared_->own_problem;
  if (group.problem.empty()) group.problem = shared_->other_problem;
  lock.unlock();
  if (std::exchange(standing_, group) != group) on_change_();
}

}  // namespace specreds
