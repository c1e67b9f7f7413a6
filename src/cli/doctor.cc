#include "cli/doctor.h"

#include <future>

#include <fmt/format.h>

#include "base/text.h"
#include "commit/write_log.h"
#include "config/config.h"
#include "disk/class_check.h"
#include "disk/connection.h"
#include "disk/fence.h"
#include "disk/fence_ledger.h"
#include "disk/tracker.h"
#include "monitor/ec2_pool.h"
#include "monitor/store.h"

namespace specreds::cli {
namespace {

constexpr auto kCephTimeout = 10s;

class Report {
 public:
  /// `examine` returns what it found, or throws.
  bool check(const std::string& subject, const std::string& fix,
             const std::function<std::string()>& examine) {
    try {
      text_ += fmt::format("ok    {}: {}\n", subject, examine());
      return true;
    } catch (const std::exception& error) {
      text_ += fmt::format("FAIL  {}: {}\n      fix: {}\n", subject, one_line(error.what()), fix);
      ++failures_;
      return false;
    }
  }
  void warn(const std::string& subject, const std::string& finding, const std::string& fix) {
    text_ += fmt::format("warn  {}: {}\n      fix: {}\n", subject, finding, fix);
  }
  /// Returns the failures.
  int print() {
    fmt::print("{}", text_);
    (void)std::fflush(stdout);
    return failures_;
  }

 private:
  std::string text_;
  int failures_ = 0;
};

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
  const char* fix =
      "on those OSDs, install libcls_specreds.so (package specreds-osd), add specreds to both "
      "osd_class_load_list and osd_class_default_list, and restart them; the user needs osd "
      "'profile rbd' on the pool";
  report.check(subject, fix, [&] {
    const ClassCheck osds = check_class(*store.rados(), pool_id, rados_namespace);
    if (!osds.failing.empty())
      fail(EOPNOTSUPP, "it does not run on osd.{}", fmt::join(osds.failing, ", osd."));
    if (!osds.unknown.empty())
      report.warn(subject, fmt::format("cannot ask osd.{}", fmt::join(osds.unknown, ", osd.")),
                  fix);
    return fmt::format("runs on all {} OSDs that were asked", osds.working.size());
  });
}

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
                   const ImageInfo info = describe(connection);
                   pools.emplace(info.data_pool_id, service.disk.rados_namespace);
                   require_supported(connection, info);
                   Tracker(connection, info).get();
                   if (!info.has_exclusive_lock()) {
                     report.warn("disk of " + service.name,
                                 "without a lock, a stock client's writes go unnoticed",
                                 fmt::format("rbd feature enable {} exclusive-lock", disk));
                   }
                   return disk;
                 });
  }
  for (const auto& [pool, rados_namespace] : pools)
    examine_class(report, *store, pool, rados_namespace);
  report.check("lease", "check that the monitors' pool is healthy", [&] {
    const auto leader = store->leader();
    if (!leader)
      report.warn("lease", "no monitor is leading", "systemctl enable --now specreds-monitor");
    return leader ? "held by " + leader->name : "free";
  });
  return report;
}

Report examine_host(const Config& config, const HostConfig& host) {
  Report report;
  Docker docker(host.docker, config.tls);
  if (!report.check("engine on " + host.name,
                    "start Docker 20.10 or later there, and check [docker_tls] and the firewall",
                    [&] { return "API " + docker.api_version(); })) {
    return report;
  }
  report.check("driver on " + host.name,
               "there, run: systemctl enable --now specreds-volume-driver",
               [&] { return fmt::format("answers, with {} instances", docker.survey().size()); });
  std::set<std::string> images;
  for (const ServiceConfig& service : config.services) {
    const std::string& image = service.container.image;
    if (host.site == Site::kSecond && !is_remote(service.commit)) continue;
    if (!host.has_labels(service.host_labels) || !images.insert(image).second) continue;
    report.check("image on " + host.name, "there, run: docker pull " + image, [&] {
      if (!docker.has_image(image)) fail(ENOENT, "{} is missing", image);
      return image;
    });
  }
  return report;
}

}  // namespace

int doctor(const std::string& config_path) {
  const Config config = load_config(config_path);
  auto examine = [&](Site site) {
    return std::async(std::launch::async,
                      [&, site] { return examine_ceph(for_site(config, site)); });
  };
  std::vector<std::future<Report>> others;
  others.push_back(examine(Site::kFirst));
  if (config.other_site) others.push_back(examine(Site::kSecond));
  Report report;
  std::vector<HostConfig> hosts = config.hosts;
  const auto ec2 = config.ec2 ? std::make_shared<Ec2>(*config.ec2) : nullptr;
  if (ec2) {
    report.check("AWS credentials", "see docs/ec2.md", [&] {
      if (const std::string warning = ec2->check_credentials(); !warning.empty())
        report.warn("AWS credentials", warning, "see docs/ec2.md");
      return "found";
    });
  }
  if (ec2 && !config.ec2->pool_tag_key.empty()) {
    report.check("EC2 pool", "check [ec2], the credentials, and the IAM policy in docs/ec2.md",
                 [&] {
                   const auto instances = ec2->pool_instances();
                   for (const Ec2Instance& instance : instances) {
                     if (instance.state == "running")
                       hosts.push_back(Ec2Pool::host_of(instance, *config.ec2));
                   }
                   if (instances.empty())
                     fail(ENOENT, "no instance has the tag {}", config.ec2->pool_tag_key);
                   return fmt::format("{} instances", instances.size());
                 });
  }
  for (const HostConfig& host : hosts) {
    others.push_back(std::async(std::launch::async, [&] { return examine_host(config, host); }));
  }
  for (const ServiceConfig& service : config.services) {
    report.check("route of " + service.name,
                 "set it up as in docs/routes.md, and check [service.route]", [&] {
                   std::vector<Endpoint> endpoints;
                   for (const HostConfig& host : hosts) {
                     if (host.has_labels(service.host_labels) &&
                         (host.site == Site::kFirst || is_remote(service.commit)))
                       endpoints.push_back({.host = host.name, .ec2_instance = host.ec2_instance});
                   }
                   const auto route = make_route(service.route, ec2, [] {});
                   for (const std::string& warning : route->check(endpoints))
                     report.warn("route of " + service.name, warning, "see docs/routes.md");
                   return "answers";
                 });
    const auto eligible = std::count_if(hosts.begin(), hosts.end(), [&](const auto& host) {
      return host.site == Site::kFirst && host.has_labels(service.host_labels);
    });
    if (eligible < 2)
      report.warn(service.name, "it has no second host to fail over to",
                  "add a host with its host_labels");
  }

  int failures = 0;
  for (auto& one : others) failures += one.get().print();
  failures += report.print();
  fmt::print("{}\n",
             failures == 0 ? "Everything works." : fmt::format("{} checks failed.", failures));
  return failures == 0 ? 0 : 1;
}

}  // namespace specreds::cli
