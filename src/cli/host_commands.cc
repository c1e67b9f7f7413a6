#include "cli/host_commands.h"

#include <unistd.h>

#include "base/error.h"
#include "base/log.h"
#include "base/output.h"
#include "base/signals.h"
#include "base/thread.h"
#include "ceph/fence_ledger.h"
#include "commit/write_log.h"
#include "disk/store/orphans.h"
#include "disk/superposition.h"
#include "hosts/driver_protocol.h"
#include "volume/boot.h"
#include "volume/entrance.h"
#include "volume/old_gates.h"
#include "volume/plugin.h"
#include "volume/upkeep.h"
#include "volume/watchdog.h"

namespace specreds::cli {

void run_volume_driver(const CephArguments& ceph, const DriverArguments& arguments) {
  if (geteuid() != 0) fail(EPERM, "the volume driver needs root");
  const Signals signals;
  log::configure(log::Level::kInfo, arguments.json_logs ? log::Format::kJson : log::Format::kText);
  Volumes volumes(ceph, arguments.other_site);
  Docker engine(SocketAddress::parse(arguments.docker_socket), {});
  const Cluster cluster(ceph, Cluster::kControlTimeout);
  const Descriptor claim = claim_host();
  const HostSurvey host(ceph, volumes.other_site());
  const Thread tender("tender",
                      [&](const std::stop_token& stop) { keep_tending(volumes, cluster, stop); });
  const Thread watchdog(
      "watchdog", [&](const std::stop_token& stop) { kill_deposed_containers(engine, stop); });
  const Thread entrance("entrance", [&](const std::stop_token& stop) {
    keep_entrance(kEntranceDirectory, SocketAddress::parse(arguments.docker_socket), stop);
  });
  const Thread mender("old-gates", keep_gate_rules);
  const Thread pruner("unfencer",
                      [&](const std::stop_token& stop) { keep_unfencing(cluster, stop); });
  // There is nothing to save, and a request that waits for Ceph must not hold up a restart.
  leave_running("signals", [&signals] {
    while (signals.wait() == SIGHUP) {
    }
    std::_Exit(0);
  });
  std::_Exit(run_main("specreds", [&] {
    serve_plugin(volumes, engine, host, kPluginSocket);
    return EIO;
  }));
}

int run_host_hook(const DriverArguments& arguments) {
  log::configure(log::Level::kInfo, arguments.json_logs ? log::Format::kJson : log::Format::kText);
  Docker engine(SocketAddress::parse(arguments.docker_socket), {});
  if (arguments.hook == "shutdown") {
    close_host(engine);
    return 0;
  }
  open_host();
  if (const auto ports = leaked_ports(engine); !ports.empty()) {
    fail(EADDRINUSE, "Docker holds port {} for no container, until it is restarted",
         fmt::join(ports, ", "));
  }
  return 0;
}

int tidy(const CephArguments& ceph, const TidyArguments& arguments) {
  const Cluster cluster(ceph, Cluster::kControlTimeout);
  if (!arguments.image.empty()) {
    Superposition disk(cluster, ImageSpec::parse(arguments.image));
    disk.clean_up();
    if (const auto record = disk.state(); !record.unfolded.empty()) {
      ProgressBar bar("Folding", true);
      disk.finish_fold(
          record.last_promoted, Cluster(ceph, Cluster::kNoTimeout),
          [&](const auto& progress) { bar.update(progress.objects_done, progress.objects_total); });
      bar.finish();
    }
    if (commit::WriteLog::open(cluster.connect(), disk.info().spec).header().in_use) {
      open_backing(Cluster(ceph, Cluster::kNoTimeout), disk.info().spec, {}, {})->close();
    }
    fmt::print("{} has nothing left to fold or delete\n", disk.info().spec.str());
    return 0;
  }
  const auto rados = cluster.connect();
  if (!arguments.gone_machine.empty()) {
    if (!is_ip_address(arguments.gone_machine))
      fail(EINVAL, "--machine-is-gone needs an IP address");
    fmt::print("removed {} blocklist entries of {}\n",
               unfence_machine(*rados, arguments.gone_machine).size(), arguments.gone_machine);
    return 0;
  }
  for (const std::string& pool :
       arguments.pools.empty() ? std::vector{cluster.complete({}).pool} : arguments.pools) {
    fmt::print("removed {} orphaned objects from pool {}\n",
               remove_orphans(*rados, pool, arguments.rados_namespace), pool);
  }
  fmt::print("removed {} blocklist entries of closed connections\n",
             unfence_closed(*rados, std::chrono::seconds(arguments.grace_seconds)).size());
  return 0;
}

}  // namespace specreds::cli
