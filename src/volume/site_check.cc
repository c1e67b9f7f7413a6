#include "volume/site_check.h"

#include <list>
#include <set>

#include "base/error.h"
#include "base/log.h"
#include "base/thread.h"
#include "ceph/operate.h"
#include "commit/in_flight.h"

namespace specreds {
namespace {

// Hosts that lose or regain the other site together must say so within kAloneFor of each other;
// see failover/other_site.cc.
constexpr auto kSiteCheckInterval = 2s;
constexpr auto kSiteCheckRetry = 500ms;
constexpr auto kSiteCheckTimeout = 3s;
constexpr auto kSiteAnswerLasts = 4s;
constexpr std::size_t kSitePlaces = 16;

/// The driver does not know the pools of services that have yet to come here.
std::vector<librados::IoCtx> pools_for_images(librados::Rados& rados) {
  std::list<std::pair<std::int64_t, std::string>> listed;
  check(rados.pool_list2(listed), "cannot list its pools");
  std::vector<librados::IoCtx> tagged;
  std::vector<librados::IoCtx> others;
  for (const auto& entry : listed) {
    librados::IoCtx pool;
    std::set<std::string> applications;
    if (rados.ioctx_create2(entry.first, pool) < 0 || pool.application_list(&applications) < 0)
      continue;
    (applications.contains("rbd") ? tagged : others).push_back(pool);
  }
  return tagged.empty() ? others : tagged;
}

/// A disk needs a monitor to connect, and then OSDs.
void ask_monitor_and_osds(librados::Rados& rados) {
  auto pools = pools_for_images(rados);
  if (pools.empty()) fail(ENOENT, "it has no pool");
  commit::InFlight reads;
  for (std::size_t place = 0; place < kSitePlaces; ++place) {
    librados::ObjectReadOperation operation;
    operation.assert_exists();
    // Only an OSD can say that the object is missing, or that the pool is not for this user.
    operate(pools[place % pools.size()], fmt::format("specreds_absent.{}", place), operation, 0,
            [done = reads.add()](int result) {
              done(result == -ENOENT || result == -EPERM ? 0 : result);
            });
  }
  librados::cluster_stat_t usage{};
  check(rados.cluster_stat(usage), "its monitors do not answer");
  check(reads.wait_for_fewer_than(1), "its OSDs do not answer");
}

}  // namespace

SiteCheck::SiteCheck(CephArguments other_site) : other_site_(std::move(other_site)) {
  if (other_site_.empty()) return;
  // Ceph would complain of every attempt, for as long as the other site is away.
  other_site_.insert(other_site_.end(), {"--log-to-stderr=false", "--err-to-stderr=false"});
  thread_ = Thread("site-check", [this](const std::stop_token& stop) { keep_asking(stop); });
}

std::optional<bool> SiteCheck::reaches() const {
  const auto now = Clock::now();
  if (now < reached_until_.load()) return true;
  if (other_site_.empty() || now < began_ + kSiteAnswerLasts) return std::nullopt;
  return false;
}

void SiteCheck::keep_asking(const std::stop_token& stop) {
  std::optional<Cluster> cluster;
  std::shared_ptr<librados::Rados> rados;
  bool failing = false;
  do {
    try {
      if (!cluster) cluster.emplace(other_site_, kSiteCheckTimeout);
      if (!rados) rados = cluster->connect();
      ask_monitor_and_osds(*rados);
      reached_until_ = Clock::now() + kSiteAnswerLasts;
      if (std::exchange(failing, false)) log::info("volume-driver", "reaches the other site again");
    } catch (const std::exception& error) {
      if (!std::exchange(failing, true))
        log::warning("volume-driver", "cannot reach the other site: {}", error.what());
      // TCP would try an old connection ever more seldom, and so be late to see the site return.
      rados.reset();
      if (code_of(error) != ETIMEDOUT) cluster.reset();  // It may have been built anew.
    }
  } while (pause_unless_stopped(failing ? kSiteCheckRetry : kSiteCheckInterval, stop));
}

}  // namespace specreds
