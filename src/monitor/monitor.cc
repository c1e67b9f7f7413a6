#include "monitor/monitor.h"

#include <malloc.h>
#include <sys/resource.h>

#include <future>

#include "base/signals.h"
#include "base/thread.h"
#include "ceph/fence_ledger.h"
#include "monitor/records.h"
#include "monitor/term.h"
#include "monitor/web.h"

namespace specreds {
namespace {

constexpr auto kCephTimeout = 10s;
constexpr auto kStandbyPoll = 250ms;
constexpr auto kHandOverLimit = 3s;

void on_loop(const Task& task) {
  std::promise<void> done;
  Runtime::instance().post([&] {
    task();
    done.set_value();
  });
  done.get_future().wait();
}

/// What a running monitor cannot take over from a new file.
void require_reloadable(const Config& before, const Config& after) {
  if (before.ceph != after.ceph || before.monitor.listen != after.monitor.listen ||
      (before.other_site && after.other_site && before.other_site != after.other_site)) {
    fail(EINVAL, "a change to [ceph], to [second_site] or to monitor.listen needs a restart");
  }
  std::map<std::string, ImageSpec> disks;
  for (const ServiceConfig& service : before.services) disks[service.name] = service.disk;
  for (const ServiceConfig& service : after.services) {
    if (const auto old = disks.find(service.name);
        old != disks.end() && old->second != service.disk) {
      fail(EINVAL, "the disk of {} cannot change; a service for another disk needs another name",
           service.name);
    }
  }
}

class Monitor {
 public:
  explicit Monitor(MonitorOptions options)
      : options_(std::move(options)),
        config_(std::make_shared<Config>(for_site(load_config(options_.config), options_.site))),
        group_(config_->ceph.group),
        cluster_(config_->ceph.arguments, kCephTimeout),
        disks_(config_->ceph.arguments, Cluster::kNoTimeout) {
    log::configure(log::Level::kInfo, config_->monitor.log_format);
    auto listen = config_->monitor.listen;
    if (options_.listen)
      listen = options_.listen->empty() ? std::nullopt
                                        : std::optional(SocketAddress::parse(*options_.listen));
    if (listen) start_web_server(*listen, board_);
  }

  /// Returns once asked to stop, with the lease handed back.
  void campaign(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      try {
        stand(stop);
      } catch (const std::exception& error) {
        set_problem(error.what());
        pause_unless_stopped(1s, stop);
      }
    }
  }

  void reload() {
    bool accepted = false;
    try {
      auto fresh =
          std::make_shared<const Config>(for_site(load_config(options_.config), options_.site));
      require_reloadable(*config_, *fresh);
      log::configure(log::Level::kInfo, fresh->monitor.log_format);
      on_loop([&] {
        config_ = fresh;
        if (term_) term_->configure(fresh);
      });
      accepted = true;
      log::info(options_.name, "reloaded {}", options_.config.c_str());
    } catch (const std::exception& error) {
      log::error(options_.name, "keeping the old configuration: {}", error.what());
    }
    board_.with([&](Board::Content& content) { content.config_ok = accepted; });
  }

  [[nodiscard]] const Cluster& cluster() const { return cluster_; }

 private:
  /// One connection, and at most one term on it, since the next leader fences it.
  void stand(const std::stop_token& stop) {
    struct Seat {
      LedgerEntry ledger_entry;
      std::optional<Store> store;
    };
    const auto seat = std::make_shared<Seat>();
    const std::shared_ptr<Store> store(seat, &seat->store.emplace(cluster_, group_));
    if (!blocklist_rights(*store->rados()).may_add) {
      log::error(options_.name,
                 "the Ceph user {} may not blocklist, so it could not fence a primary; "
                 "give it the caps mon 'profile rbd'",
                 cluster_.user());
      std::_Exit(EACCES);
    }
    const auto lease = std::make_shared<Lease>();
    auto take = [&](bool renew) {
      const auto asked = Clock::now();
      const bool held = store->lease(options_.name, Lease::kLength, renew);
      if (held) lease->renewed(asked);
      return held;
    };
    log::info(options_.name, "is standing by");
    auto has_leader = [&] {
      const auto leader = store->leader();
      board_.with([&](Board::Content& content) { content.leader = leader ? leader->name : ""; });
      return leader.has_value();
    };
    while (has_leader() || !take(false)) {
      set_problem("");
      announce(store);
      if (!pause_unless_stopped(kStandbyPoll, stop)) return;
    }
    set_problem("");
    seat->ledger_entry.open(*store->rados());
    store->fence_last_leader();
    auto saved = store->read(Table::kServices);
    if (!take(true)) fail(ESTALE, "the lease ran out");
    log::info(options_.name, "is the leader");
    board_.with([&](Board::Content& content) { content.leader = options_.name; });

    on_loop([&] {
      term_.emplace(Authority{cluster_, store, lease, disks_}, board_, std::move(saved), config_);
    });
    const std::shared_ptr<void> step_down(nullptr, [&](void*) {
      lease->end();
      on_loop([&] { term_.reset(); });
      log::info(options_.name, "is no longer the leader");
    });
    while (pause_unless_stopped(Lease::kRenewEvery, stop)) {
      if (!take(true)) return;
      announce(store);
    }
    // What passed the lease's check must arrive or lapse before the next leader can act.
    lease->end();
    std::this_thread::sleep_for(kLeaseMargin / 2);
    store->end_lease();
  }

  /// For the doctor, which cannot otherwise know where the monitors run.
  void announce(const std::shared_ptr<Store>& store) {
    if (Clock::now() < next_announcement_) return;
    next_announcement_ = Clock::now() + records::kMonitorAnnounceEvery;
    Runtime::instance().offload([store, key = records::kMonitorPrefix + options_.name] {
      try {
        store->write(Table::kStatus, {{key, to_text({{"version", records::kVersion},
                                                     {"machine", machine_name()},
                                                     {"time_unix", std::time(nullptr)}})}});
      } catch (const Error&) {  // The next one will do.
      }
    });
  }

  void set_problem(const std::string& problem) {
    const std::string before = board_.with(
        [&](Board::Content& content) { return std::exchange(content.problem, problem); });
    if (before != problem && !problem.empty())
      log::warning(options_.name, "{}; the services are left alone", problem);
  }

  const MonitorOptions options_;
  std::shared_ptr<const Config> config_;  // Changes only on the loop thread, in reload().
  const ImageSpec group_;
  const Cluster cluster_;
  const Cluster disks_;
  Board board_;
  std::optional<Term> term_;
  Clock::time_point next_announcement_;
};

/// glibc would keep what a burst of failovers took for good.
void keep_returning_memory() {
  Runtime::instance().offload([] { malloc_trim(0); });
  Runtime::instance().post_at(Clock::now() + 5s, keep_returning_memory);
}

void raise_descriptor_limit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

}  // namespace

void run_monitor(const MonitorOptions& options) {
  const Signals signals;
  raise_descriptor_limit();
  keep_returning_memory();
  Monitor monitor(options);
  std::promise<void> ended;
  Thread campaign("election", [&](const std::stop_token& stop) {
    monitor.campaign(stop);
    ended.set_value();
  });
  const Thread pruner(
      "unfencer", [&](const std::stop_token& stop) { keep_unfencing(monitor.cluster(), stop); });
  while (signals.wait() == SIGHUP) monitor.reload();
  campaign.request_stop();
  ended.get_future().wait_for(kHandOverLimit);
  // Workers may be stuck, and there is nothing to save: a monitor may die at any moment anyway.
  std::_Exit(0);
}

}  // namespace specreds
