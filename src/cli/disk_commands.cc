#include "base/output.h"
#include "base/text.h"
#include "ceph/connection.h"
#include "cli/prompts.h"
#include "cli/service_access.h"
#include "cli/service_commands.h"
#include "disk/superposition.h"

namespace specreds::cli {
namespace {

/// For the first report after a start, and the first sign of growth.
constexpr auto kDriverSilence = 10s;

/// Once the image is larger, the next start grows the file system, so this is the last chance.
void warn_of_unmounted_growth(ServiceAccess& access, bool resizes, bool may_ask) {
  const auto space = Space::within(access.status());
  if (!resizes && (!space || space->cannot_grow.empty())) return;
  const auto& options = access.service().volume_options;
  const bool is_xfs = options.contains("filesystem") && options.at("filesystem") == "xfs";
  if (space ? !space->grows_unmounted : is_xfs) return;
  fmt::print(stderr,
             "The host of {} {} grow a mounted ext4. Growing it {} a restart, and a power cut "
             "meanwhile would leave the file system in need of repair.\n"
             "To be safe, take a snapshot first: specreds snapshot create {} before-growing\n",
             access.service().name, space ? "cannot" : "may be unable to",
             space ? "takes" : "then takes", access.service().name);
  if (may_ask) confirm("Grow it now?");
}

void grow_image(const ServiceAccess& access, Superposition& disk, const ImageSpec& spec,
                std::uint64_t size, Clock::time_point deadline) {
  const Cluster patient(access.config().ceph.arguments, Cluster::kNoTimeout);
  // A failover may begin at any moment, and Ceph refuses a resize until it is folded.
  for (std::string obstacle = "a failover is under way";; std::this_thread::sleep_for(100ms)) {
    if (Clock::now() > deadline) fail(ETIMEDOUT, "cannot resize {}: {}", spec.str(), obstacle);
    const cls::Record record = disk.state();
    if (record.speculation) continue;
    if (!record.unfolded.empty()) {
      ProgressBar bar("Folding the last failover", true);
      disk.finish_fold(record.last_promoted, patient, [&](const auto& progress) {
        bar.update(progress.objects_done, progress.objects_total);
      });
      bar.finish();
    }
    Connection connection(access.cluster().connect(), spec);
    librbd::Image image;
    connection.open_image(image, false, disk.info().id);
    struct : librbd::ProgressContext {
      int update_progress(std::uint64_t /*done*/, std::uint64_t /*total*/) override { return 0; }
    } quiet;
    const int result = image.resize2(size, false, quiet);
    if (result != -EROFS && result != -ETIMEDOUT && result != -kFenced) {
      check(result, "cannot resize {}", spec.str());
      return;
    }
    obstacle = errno_text(-result);
  }
}

}  // namespace

int grow(const OperatorArguments& arguments) {
  const auto wanted = wanted_size(arguments.size);
  ServiceAccess access(arguments.config, arguments.service, Secrets::kSkip);
  const std::string& name = access.service().name;
  const ImageSpec spec = access.disk();
  Superposition disk(access.cluster(), spec, access.store().rados());
  const std::uint64_t before = disk.info().size_bytes;
  const std::uint64_t size = wanted.value_or(before);
  if (size < before) {
    fail(EINVAL, "{} has {} already, and a disk cannot shrink; --size is the new total", spec.str(),
         size_text(before));
  }
  warn_of_unmounted_growth(access, size > before, has_terminal() && !arguments.yes);
  const auto deadline = Clock::now() + std::chrono::seconds(arguments.wait_seconds);
  if (size > before) grow_image(access, disk, spec, size, deadline);
  fmt::print("The image of {} has {}.\n", name, size_text(size));
  check_system(std::fflush(stdout), "cannot write");
  if (arguments.no_wait) return 0;

  std::optional<std::uint64_t> restarted;
  for (auto last_sign = Clock::now();; std::this_thread::sleep_for(100ms)) {
    const Json status = access.status();
    const std::string state = status.at("state");
    const auto space = Space::within(status);
    const bool has_grown = space && space->grown_to_bytes >= size;
    if (has_grown && (!restarted || is_serving(status))) {
      fmt::print("Its file system has {}, of which {} is free.\n", size_text(space->total_bytes),
                 size_text(space->free_bytes));
      return 0;
    }
    if (Clock::now() > deadline) {
      fail(ETIMEDOUT, "{} is {} after {} s; the monitor carries on. See: specreds status", name,
           state, arguments.wait_seconds);
    }
    const bool stuck = space && !space->cannot_grow.empty();
    if (is_serving(status) && stuck && !restarted) {
      fmt::print("Restarting it, because {}.\n", space->cannot_grow);
      check_system(std::fflush(stdout), "cannot write");
      restarted = access.order({failover::Command::kRestart});
    }
    const bool is_restarted = restarted && status.at("serial") > *restarted;
    const bool left_alone = state == "paused" || state == "unmonitored" || state == "repairing";
    if (!left_alone && (!is_serving(status) || (space && !(stuck && is_restarted))))
      last_sign = Clock::now();
    if (Clock::now() < last_sign + kDriverSilence / (left_alone ? 3 : 1)) continue;
    if (!left_alone) {
      fail(EIO, "its file system has not grown: {}",
           stuck ? space->cannot_grow : "the volume driver on its host is too old");
    }
    fmt::print("It is {}. Its file system grows at the latest when it next starts.\n", state);
    return 0;
  }
}

int accept_disk(const OperatorArguments& arguments) {
  ServiceAccess access(arguments.config, arguments.service, Secrets::kSkip);
  const std::string& name = access.service().name;
  Connection connection(access.store().rados(), access.service().disk);
  const ImageInfo info = describe(connection);
  require_supported(connection, info);
  const std::uint64_t serial = access.order({.command = failover::Command::kAcceptDisk,
                                             .leave_data = arguments.leave_data,
                                             .token = info.id});
  if (arguments.no_wait) return 0;
  Json status;
  const bool done = wait_until(std::chrono::seconds(arguments.wait_seconds), [&] {
    status = access.status();
    return (is_serving(status) && status["serial"] > serial) ||
           (status["state"] == "paused" && status["primary"].is_null());
  });
  const std::string state = status["state"];
  if (!done)
    fail(ETIMEDOUT, "{} is {} after {} s; see: specreds status", name, state,
         arguments.wait_seconds);
  fmt::print("{} is {}, on {} (id {})\n", name, state, info.spec.str(), info.id);
  return 0;
}

}  // namespace specreds::cli
