#include <fmt/chrono.h>

#include "base/output.h"
#include "base/text.h"
#include "cli/disk_loan.h"
#include "cli/prompts.h"
#include "cli/service_commands.h"
#include "disk/superposition.h"
#include "monitor/service_disk.h"
#include "snapshot/restore.h"

namespace specreds::cli {
namespace {

Json snapshot_json(const Snapshot& snapshot) {
  return {{"name", snapshot.name},
          {"time", fmt::format("{:%FT%TZ}", fmt::gmtime(snapshot.time))},
          {"time_unix", snapshot.time},
          {"size_bytes", snapshot.size_bytes},
          {"scheduled", snapshot.is_scheduled()}};
}

class SnapshotCommand {
 public:
  explicit SnapshotCommand(const OperatorArguments& arguments)
      : arguments_(arguments),
        access_(arguments.config, arguments.service, Secrets::kSkip),
        service_(access_.service().name),
        cluster_(access_.config().ceph.arguments, Cluster::kControlTimeout),
        snapshots_(cluster_.connect(), access_.disk(), "") {}

  int list() {
    Json all = Json::array();
    std::vector<std::vector<std::string>> rows{{"NAME", "TAKEN", "DISK SIZE"}};
    for (const Snapshot& snapshot : snapshots_.list()) {
      all.push_back(snapshot_json(snapshot));
      rows.push_back({snapshot.name, all.back().value("time", ""), size_text(snapshot.size_bytes)});
    }
    fmt::print("{}", arguments_.json ? to_text({{"snapshots", all}}) + "\n" : table(rows));
    return 0;
  }

  int create() {
    std::string name = arguments_.snapshot;
    if (name.empty()) {
      (void)wait_until(2s,
                       [&] { return !snapshots_.find(name = snapshot_name_for_now("manual-")); });
    }
    if (!is_plain_name(name, 63) || name.starts_with(kScheduledPrefix) ||
        name.starts_with(kReservedPrefix)) {
      fail(EINVAL,
           "a snapshot's name is up to 63 letters, digits, '_', '.' and '-', and begins with "
           "neither {} nor {}",
           kScheduledPrefix, kReservedPrefix);
    }
    if (snapshots_.find(name)) fail(EEXIST, "{} has a snapshot {} already", service_, name);
    persist("take", [&](auto lock) { return snapshots_.try_to_create(name, lock); });
    Json result = snapshot_json(snapshots_.get(name));
    result["agrees_with_group"] =
        !warn_of_group("This snapshot and those of {} are of different moments");
    return finish(result, fmt::format("Took the snapshot {} of {}.", name, service_));
  }

  int remove() {
    const Snapshot snapshot = named();
    persist("remove", [&](auto lock) { return snapshots_.try_to_remove(snapshot.name, lock); });
    return finish({{"name", snapshot.name}}, fmt::format("Removed the snapshot {} of {}.",
                                                         printable(snapshot.name), service_));
  }

  int restore() {
    const Snapshot snapshot = named();
    const std::string name = printable(snapshot.name);
    const bool is_grouped = warn_of_group("The restore leaves {} as they are now");
    if (!arguments_.yes) {
      const std::string question = fmt::format(
          "This would stop {}, keep its present state as a snapshot, and take it back to {}.",
          service_, snapshot_json(snapshot).value("time", ""));
      if (!has_terminal()) fail(EINVAL, "nothing was changed. {} To go on, add --yes.", question);
      confirm(question + "\nRestore it now?");
    }
    const std::chrono::seconds limit(arguments_.wait_seconds);
    DiskLoan loan(access_, arguments_.leave_data, limit);
    const std::string kept = restore_snapshot(
        {Cluster(access_.config().ceph.arguments, Cluster::kNoTimeout), snapshots_.info().spec,
         snapshot.name, fmt::format("specreds snapshot restore {} {}", service_, name), limit});
    loan.end();
    if (is_remote(access_.service().commit))
      fmt::print(stderr,
                 "The other site keeps the state from before until its new copy has ended; see: "
                 "specreds status\n");
    finish({{"name", snapshot.name}, {"kept_as", kept}, {"agrees_with_group", !is_grouped}},
           fmt::format("Restored {} to {}. The state from before is the snapshot {}.", service_,
                       name, kept));
    return arguments_.no_wait || loan.await_restart() ? 0 : EIO;
  }

 private:
  Snapshot named() {
    if (arguments_.snapshot.empty())
      fail(EINVAL, "say which snapshot; see: specreds snapshot list {}", service_);
    if (arguments_.snapshot.starts_with(kReservedPrefix))
      fail(EPERM, "SpecREDS needs {} for itself, and removes it afterwards",
           one_line(arguments_.snapshot));
    return snapshots_.get(arguments_.snapshot);
  }

  /// A fold that no primary is there to do is done here.
  void persist(const char* verb, const std::function<std::string(Snapshots::Lock)>& attempt) {
    std::string obstacle;
    const bool done = wait_until(
        std::chrono::seconds(arguments_.wait_seconds),
        [&] {
          const auto lock = lock_for_snapshots(access_.store(), service_);
          if (lock == Snapshots::Lock::kMayTake) fold_here();
          const std::string last = std::exchange(obstacle, attempt(lock));
          if (!obstacle.empty() && obstacle != last)
            fmt::print(stderr, "Waiting, because {}.\n", obstacle);
          return obstacle.empty();
        },
        250ms);
    if (!done) {
      fail(ETIMEDOUT, "cannot {} the snapshot within {} s, because {}; see: specreds status", verb,
           arguments_.wait_seconds, obstacle);
    }
  }

  void fold_here() {
    Superposition disk(cluster_, snapshots_.info().spec, snapshots_.connection().shared_rados());
    const cls::Record record = disk.state();
    if (record.unfolded.empty() || record.speculation) return;
    ProgressBar bar("Folding the last failover", true);
    disk.finish_fold(
        record.last_promoted, Cluster(access_.config().ceph.arguments, Cluster::kNoTimeout),
        [&](const auto& progress) { bar.update(progress.objects_done, progress.objects_total); });
    bar.finish();
  }

  /// False if the service is in no group.
  [[nodiscard]] bool warn_of_group(fmt::format_string<std::string> fact) const {
    std::vector<std::string> others;
    for (const ServiceConfig& other : access_.config().services) {
      if (other.name != service_ && other.group == access_.service().group)
        others.push_back(other.name);
    }
    if (others.empty()) return false;
    fmt::print(stderr, "Warning: {}, so the members of its group may not agree with each other.\n",
               fmt::format(fact, fmt::format("{}", fmt::join(others, " and "))));
    return true;
  }

  int finish(const Json& result, const std::string& sentence) const {
    fmt::print("{}\n", arguments_.json ? to_text(result) : sentence);
    check_system(std::fflush(stdout), "cannot write");
    return 0;
  }

  const OperatorArguments& arguments_;
  ServiceAccess access_;
  const std::string service_;
  const Cluster cluster_;
  Snapshots snapshots_;
};

}  // namespace

int run_snapshot(const OperatorArguments& arguments) {
  if (arguments.action == "list" && !arguments.snapshot.empty())
    fail(EINVAL, "snapshot list takes no snapshot's name");
  SnapshotCommand command(arguments);
  if (arguments.action == "list") return command.list();
  if (arguments.action == "create") return command.create();
  return arguments.action == "remove" ? command.remove() : command.restore();
}

}  // namespace specreds::cli
