#include "monitor/site_watcher.h"

#include "site/promotion.h"
#include "site/standby.h"

namespace specreds {
namespace {

using failover::Duty;

constexpr auto kOtherSiteTimeout = 5s;
constexpr auto kSitePoll = 200ms;
constexpr auto kHandOverGrace = 5s;
constexpr auto kStandingReview = 50ms;
/// For clocks that run at different rates.
constexpr auto kSiteLeaseMargin = 100ms;

}  // namespace

std::shared_ptr<librados::Rados> OtherCluster::rados() {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock) fail(EINPROGRESS, "it is being connected to");
  if (!rados_) rados_ = Cluster(arguments_, kOtherSiteTimeout).connect();
  return rados_;
}

void OtherCluster::give_up_on(const std::shared_ptr<librados::Rados>& silent) {
  const std::lock_guard lock(mutex_);
  if (rados_ == silent) rados_.reset();
}

struct SiteWatcher::Shared {
  const Setup setup;
  std::stop_source stopping;
  std::mutex mutex;
  std::vector<site::OtherSite> other{setup.disks.size()};
  std::vector<site::Facts> facts;
  std::string own_problem;
  std::string other_problem;

  void watch_other(OtherCluster& cluster, const Authority& authority) {
    std::shared_ptr<librados::Rados> rados;
    std::optional<site::GroupLogs> logs;
    do {
      const auto asked = Clock::now();
      std::string problem;
      try {
        if (!logs) logs.emplace(rados = cluster.rados(), setup.disks);
        logs->refresh();
        finish_hand_over(*logs, authority);
      } catch (const std::exception& error) {
        if (code_of(error) == EINPROGRESS && Clock::now() < began + kOtherSiteTimeout) continue;
        problem = std::string("the monitor cannot ask the other site: ") + error.what();
        if (logs && is_unanswered(code_of(error))) {
          logs.reset();
          cluster.give_up_on(std::exchange(rados, nullptr));
        }
      }
      const std::lock_guard lock(mutex);
      other_problem = problem;
      for (std::size_t i = 0; i < other.size(); ++i) {
        other[i].asked = true;
        if (problem.empty()) other[i] = {true, asked, logs->members[i].header};
      }
    } while (pause_unless_stopped(kSitePoll, stopping.get_token()));
  }

  /// For a switchover whose command was interrupted after it had stopped this site.
  void finish_hand_over(site::GroupLogs& replicas, const Authority& authority) {
    bool unfinished = false;
    std::unique_lock lock(mutex);
    for (std::size_t i = 0; i < facts.size(); ++i) {
      const commit::LogState& own = facts[i].own.state;
      unfinished |= own.role == commit::SiteRole::kDeposed &&
                    replicas.members[i].is(commit::SiteRole::kStandby) &&
                    replicas.members[i].header.state.term == own.term;
    }
    lock.unlock();
    if (!unfinished) hand_over_due = Clock::now() + kHandOverGrace;
    if (Clock::now() < hand_over_due) return;
    site::GroupLogs sources(authority.store->rados(), setup.disks);
    site::hand_over(sources, replicas);
  }

  void watch_own(const Authority& authority) {
    site::GroupLogs logs(authority.store->rados(), setup.disks);
    site::Standby standby(authority.disks, authority.store->rados());
    do {
      std::string problem;
      try {
        authority.lease->check();
        learn(logs);
        standby.tend(logs);
      } catch (const std::exception& error) {
        // A change by the other site's shipper is routine.
        if (code_of(error) != ECANCELED) problem = error.what();
      }
      const std::lock_guard lock(mutex);
      own_problem = problem;
    } while (pause_unless_stopped(kSitePoll, stopping.get_token()));
  }

  void learn(site::GroupLogs& logs) {
    std::vector<site::Facts> fresh;
    std::unique_lock lock(mutex);
    for (const auto& seen : other)
      fresh.push_back({setup.is_first_site, setup.may_carry_on, {}, seen});
    lock.unlock();
    logs.refresh();
    for (std::size_t i = 0; i < fresh.size(); ++i) fresh[i].own = logs.members[i].header;
    lock.lock();
    facts = fresh;
    lock.unlock();

    for (std::size_t i = 0; i < fresh.size(); ++i) {
      auto& [spec, log, header, superseded] = logs.members[i];
      superseded = site::is_superseded(fresh[i]);
      if (!logs.members[i].is(commit::SiteRole::kActive)) continue;
      if (header.patience != setup.patience) log->set_patience(setup.patience);
      if (!superseded) continue;
      // So that it is known even when the other site cannot be asked.
      commit::LogState state = header.state;
      state.role = commit::SiteRole::kDeposed;
      log->set_state(header, state);
    }
  }

  const Clock::time_point began = Clock::now();
  Clock::time_point hand_over_due = began + kHandOverGrace;
};

SiteWatcher::SiteWatcher(Setup setup, const Authority& authority,
                         std::shared_ptr<OtherCluster> other, Task on_change)
    : shared_(new Shared{std::move(setup)}), on_change_(std::move(on_change)) {
  std::thread([shared = shared_, other = std::move(other), authority] {
    shared->watch_other(*other, authority);
  }).detach();
  std::thread([shared = shared_, authority] { shared->watch_own(authority); }).detach();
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
  const auto now = Clock::now();
  std::unique_lock lock(shared_->mutex);
  site::Standing group;
  if (!shared_->facts.empty()) group = {Duty::kActive, site::Routing::kAllowed};
  for (const site::Facts& facts : shared_->facts) {
    const site::Standing member = site::standing_of(facts, now);
    group = {std::max(group.duty, member.duty), std::max(group.routing, member.routing),
             std::max(group.term, member.term), std::max(group.problem, member.problem)};
  }
  for (const std::string& problem : {shared_->own_problem, shared_->other_problem}) {
    if (group.problem.empty()) group.problem = problem;
  }
  lock.unlock();

  // The site that this one replaced may release replies until its lease runs out.
  if (group.duty != Duty::kActive) active_since_.reset();
  if (group.duty == Duty::kActive && !active_since_) active_since_ = now;
  if (group.term > 1 && active_since_ && now < *active_since_ + kSiteLease + kSiteLeaseMargin) {
    group.routing = site::Routing::kForbidden;
  }
  if (std::exchange(standing_, group) != group) on_change_();
}

}  // namespace specreds
