// The block device: its IOPS, and the memory of its server.
#include <fcntl.h>
#include <sys/mount.h>
#include <unistd.h>

#include <csignal>
#include <fstream>

#include "base/log.h"
#include "bench/fio.h"
#include "bench/measures.h"
#include "bench/scratch.h"
#include "device/loop.h"
#include "device/mapping.h"

namespace specreds::bench {
namespace {

namespace fs = std::filesystem;

/// Runs when its scope ends, and only warns if it fails.
std::shared_ptr<void> afterwards(std::function<void()> work) {
  return {nullptr, [work = std::move(work)](void*) {
            try {
              work();
            } catch (const std::exception& error) {
              log::warning("bench", "{}", error.what());
            }
          }};
}

Json on_our_device(const Session& session, const Fio& fio, const ImageSpec& spec,
                   const Fio::Options& options) {
  const Mapping mapping = map_disk({session.ceph, spec});
  const auto unmap = afterwards([&] { unmap_disk(mapping); });
  return fio.on_device(mapping.device, options);
}

Json on_rbd_fuse(const Fio& fio, Scratch& image, const Fio::Options& options) {
  const Workspace workspace;
  const fs::path directory = workspace.path("mount");
  const ImageSpec& spec = image.spec();
  fs::create_directory(directory);
  const pid_t server =
      spawn({{"rbd-fuse", "-f", "-p", spec.pool, "-r", spec.name, directory}, fio.environment()},
            {-1, -1, -1});
  const auto unmount = afterwards([&] {
    if (!wait_until(10s, [&] { return umount(directory.c_str()) == 0; })) kill(server, SIGTERM);
    wait_for(server);
  });
  if (!wait_until(30s, [&] { return fs::exists(directory / spec.name); })) {
    fail(ETIMEDOUT, "rbd-fuse did not mount {}", spec.str());
  }
  const std::string device =
      attach_loop(Descriptor::open(directory / spec.name, O_RDWR | O_DIRECT), RequestSize::kUsual);
  const auto detach = afterwards([&] { detach_loop(device); });
  return fio.on_device(device, options);
}

bool has_rbd_fuse() {
  try {
    run({{"sh", "-c", "command -v rbd-fuse"}}, 10s);
    return true;
  } catch (const Error&) {
    log::warning("bench", "rbd-fuse is not installed, so it is left out");
    return false;
  }
}

/// Of the process that serves the mapping.
double peak_memory_mib(const Mapping& mapping) {
  for (const auto& process : fs::directory_iterator("/proc")) {
    std::string text;
    std::getline(std::ifstream(process.path() / "cmdline"), text);
    if (text.find(mapping.id) == std::string::npos) continue;
    text = read_file(process.path() / "status");
    return std::stod(text.substr(text.find("VmHWM:") + sizeof "VmHWM")) / 1024;
  }
  fail(ESRCH, "the server of {} has ended", mapping.device);
}

}  // namespace

void measure_device(Session& session) {
  const Fio fio(session.cluster);
  std::vector<std::string> contenders{"librbd", "our device"};
  if (has_rbd_fuse()) contenders.emplace_back("rbd-fuse and loop");
  const unsigned rounds = std::min(session.rounds, 5U);
  Steps steps("The block device", 2 * contenders.size() * rounds);
  Scratch image(session, 256 * kMiB);
  image.fill();
  for (const std::string operation : {"read", "write"}) {
    const Fio::Options options{"--rw=rand" + operation, "--bs=4k",      "--iodepth=32",
                               "--time_based",          "--runtime=2",  "--ramp_time=500ms",
                               "--randrepeat=0",        "--norandommap"};
    std::vector<Samples> rates(contenders.size());
    for (std::size_t turn = 0; turn < contenders.size() * rounds; ++turn, steps.next()) {
      const std::size_t which = (turn + turn / contenders.size()) % contenders.size();
      const Json job = which == 0   ? fio.on_image(image.spec(), Side::kStock, options)
                       : which == 1 ? on_our_device(session, fio, image.spec(), options)
                                    : on_rbd_fuse(fio, image, options);
      rates[which].push_back(job.at(operation).at("iops"));
    }
    for (std::size_t which = 0; which < contenders.size(); ++which) {
      session.report.add(
          {"device", "random 4 KiB " + operation + "s, 32 in flight", contenders[which], "IOPS"},
          rates[which], which == 0 ? Samples() : rates[0]);
    }
  }
}

void measure_memory(Session& session) {
  constexpr unsigned kGibibytes = 10;
  constexpr std::uint64_t kImageBytes = 40 * kGiB;
  const Fio fio(session.cluster);
  Steps steps("Memory", kGibibytes);
  Scratch image(session, kImageBytes);
  image.new_child();
  const Mapping mapping = map_disk({session.ceph, image.spec(), Role::kChild});
  const auto unmap = afterwards([&] { unmap_disk(mapping); });
  for (unsigned part = 0; part < kGibibytes; ++part, steps.next()) {
    // Each part has a stretch of its own, in which fio writes no block twice.
    constexpr std::uint64_t kStretch = kImageBytes / kGibibytes;
    (void)fio.on_device(
        mapping.device,
        {"--rw=randwrite", "--bs=64k", "--iodepth=32", "--io_size=1g",
         fmt::format("--offset={}", part * kStretch), fmt::format("--size={}", kStretch)});
  }
  session.report.add({"memory", "10 GiB of random 64 KiB writes", "a mapped child's peak", "MiB"},
                     {peak_memory_mib(mapping)});
}

}  // namespace specreds::bench
