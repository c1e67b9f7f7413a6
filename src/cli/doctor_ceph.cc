#include "ceph/connection.h"
#include "ceph/fence.h"
#include "ceph/fence_ledger.h"
#include "ceph/notes.h"
#include "ceph/write_check.h"
#include "cli/doctor_parts.h"
#include "cli/service_access.h"
#include "commit/write_log.h"
#include "disk/store/class_check.h"
#include "disk/store/tracker.h"
#include "monitor/records.h"
#include "monitor/service_disk.h"

namespace specreds::cli {
namespace {

constexpr auto kCephTimeout = 10s;

void examine_caps(Report& report, const Cluster& cluster, Store& store, const ImageSpec& group) {
  const std::string& user = cluster.user();
  const std::string fix =
      fmt::format("ceph auth caps {} mon 'profile rbd, {}' osd 'profile rbd pool={}'", user,
                  kUnfenceCap, group.pool);
  report.check("caps of " + user, fix, [&] {
    const BlocklistRights rights = blocklist_rights(*store.rados());
    if (!rights.may_add) fail(EACCES, "it may not blocklist, so no primary could be fenced");
    if (!rights.may_remove)
      report.warn("caps of " + user, "it may not unblocklist, so old fences pile up", fix);
    store.write(Table::kCommands, {{"doctor", ""}});
    return "may fence, and write the monitors' state";
  });
}

void examine_class(Report& report, Store& store, std::int64_t pool_id,
                   const std::string& rados_namespace) {
  std::string pool;
  store.rados()->pool_reverse_lookup(pool_id, &pool);
  const std::string subject = "class in pool " + pool;
  report.check(subject, "see: ceph health detail", [&]() -> std::string {
    const ClassCheck osds = check_class(*store.rados(), pool_id, rados_namespace);
    if (osds.working.empty()) return "not in use, and not needed: clients send stock operations";
    if (!osds.failing.empty()) {
      report.warn(
          subject,
          fmt::format("it does not run on osd.{}, so some clients do without it",
                      fmt::join(osds.failing, ", osd.")),
          "on those OSDs, install libcls_specreds.so (package specreds-osd), add specreds to "
          "both osd_class_load_list and osd_class_default_list, and restart them");
    }
    return fmt::format("runs on {} of the {} OSDs that could be asked", osds.working.size(),
                       osds.working.size() + osds.failing.size());
  });
}

/// Each leader would move only the HAProxy on its own machine.
void examine_local_sockets(Report& report, const Config& config, Store& store) {
  std::set<std::string> machines;
  for (const auto& entry : store.read(Table::kStatus, records::kMonitorPrefix)) {
    const Json monitor = parse_versioned(entry.second, records::kVersion, "a monitor's record");
    const std::chrono::seconds age(std::time(nullptr) - monitor.at("time_unix").get<std::time_t>());
    if (age < 3 * records::kMonitorAnnounceEvery) machines.insert(monitor.at("machine"));
  }
  for (const ServiceConfig& service : config.services) {
    if (machines.size() < 2 || !service.route.has_local_socket()) continue;
    report.refuse(
        "route of " + service.name,
        fmt::format("it has a socket that is local to one machine, but monitors run on {}",
                    fmt::join(machines, " and ")),
        "list every HAProxy by an IP:PORT that every monitor can reach");
  }
}

}  // namespace

Report examine_ceph(const Config& config) {
  Report report;
  std::optional<Cluster> cluster;
  std::optional<Store> store;
  const bool second = config.site == Site::kSecond;
  const bool connected = report.check(
      second ? "Ceph at the second site" : "Ceph",
      fmt::format("check conf, user, keyring and pool under [{}]", second ? "second_site" : "ceph"),
      [&] {
        store.emplace(cluster.emplace(config.ceph.arguments, kCephTimeout), config.ceph.group);
        return "connected as " + cluster->user();
      });
  if (!connected) return report;
  examine_caps(report, *cluster, *store, config.ceph.group);

  std::set<std::pair<std::int64_t, std::string>> pools;
  if (config.services.empty()) {
    pools.emplace(store->rados()->pool_lookup(config.ceph.group.pool.c_str()),
                  config.ceph.group.rados_namespace);
  }
  for (const ServiceConfig& service : config.services) {
    const std::string disk = service.disk.str();
    report.check("disk of " + service.name,
                 fmt::format("do as it says; to make the image: rbd create --size SIZE {}", disk),
                 [&] {
                   Connection connection(store->rados(), service.disk);
                   pools.emplace(connection.pool().get_id(), service.disk.rados_namespace);
                   if (second && !commit::find_log(store->rados(), service.disk)) {
                     return disk + " will be made by the first copy";
                   }
                   const std::string id = records::read_placement(*store, service.name).disk_id;
                   const std::string misnamed =
                       ServiceDisk(*cluster, store->rados(), service).naming_problem(id);
                   if (!misnamed.empty()) fail(ESTALE, "{}", misnamed);
                   const ImageInfo info = describe(connection);
                   pools.emplace(info.data_pool_id, service.disk.rados_namespace);
                   require_supported(connection, info);
                   require_finished(connection, info);
                   Tracker(connection, info).get();
                   if (!info.has_exclusive_lock()) {
                     report.warn("disk of " + service.name,
                                 "without a lock, a stock client's writes go unnoticed",
                                 fmt::format("rbd feature enable {} exclusive-lock", disk));
                   }
                   if (!takes_writes(connection, info, kCephTimeout))
                     fail(ETIMEDOUT, "its pool does not take writes; see: ceph health detail");
                   return disk;
                 });
    examine_running(report, config, service, *store);
  }
  for (const auto& [pool, rados_namespace] : pools)
    examine_class(report, *store, pool, rados_namespace);
  report.check("lease", "check that the monitors' pool is healthy", [&] {
    examine_local_sockets(report, config, *store);
    const auto leader = store->leader();
    if (!leader)
      report.warn("lease", "no monitor is leading", "systemctl enable --now specreds-monitor");
    return leader ? "held by " + leader->name : "free";
  });
  return report;
}

}  // namespace specreds::cli
