#include "device/loop.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/error.h"
#include "base/text.h"
#include "base/wait.h"
#include "device/holders.h"

namespace specreds {
namespace {

constexpr unsigned long kReadAheadBytes = 4U << 20;

/// The device works without either.
void tune_for_recovery(const std::filesystem::path& device) {
  try {
    // Recovery reads its log from a cold cache, and each request is a round trip.
    ioctl(Descriptor::open(device, O_RDONLY).get(), BLKRASET, kReadAheadBytes / 512);
    // The kernel expects a local flash disk, and would let few of a checkpoint's writes through at
    // a time. Changing this takes a while, and the device keeps it.
    const auto throttle = "/sys/block" / device.filename() / "queue/wbt_lat_usec";
    if (trim(read_file(throttle)) != "0") {
      Descriptor::open(throttle, O_WRONLY).write_all("0", throttle.native());
    }
  } catch (const Error&) {
  }
}

/// A write waits in the kernel for one of the device's 128 slots, which are handed out eight at a
/// time. Behind a slow link, eight requests of the usual size take seconds. The device keeps the
/// limit after it is detached, and works without it.
void limit_requests(const std::filesystem::path& device, RequestSize size) {
  constexpr std::uint64_t kSmallKib = 64;
  constexpr std::uint64_t kUsualKib = 1280;
  try {
    const auto queue = "/sys/block" / device.filename() / "queue";
    auto number = [&](const char* name) { return std::stoul(read_file(queue / name)); };
    const bool is_small = size == RequestSize::kSmall;
    if ((number("max_sectors_kb") == kSmallKib) == is_small) return;
    const auto kib = is_small ? kSmallKib : std::min(kUsualKib, number("max_hw_sectors_kb"));
    Descriptor::open(queue / "max_sectors_kb", O_WRONLY)
        .write_all(std::to_string(kib), "its limit");
  } catch (const Error&) {
  }
}

void clear_loop(const Descriptor& loop, const std::string& device) {
  if (ioctl(loop.get(), LOOP_CLR_FD) < 0 && errno != ENXIO) {
    check_system(-1, "cannot detach {}", device);
  }
}

}  // namespace

std::string attach_loop(const Descriptor& file, RequestSize size) {
  const auto control = Descriptor::open("/dev/loop-control", O_RDWR);
  loop_config config{};
  config.fd = file.get();
  config.block_size = 512;
  config.info.lo_flags = LO_FLAGS_DIRECT_IO;
  std::string device;
  // Another process may take the free device first.
  const bool attached = wait_until(10s, [&] {
    device = fmt::format("/dev/loop{}", check_system(ioctl(control.get(), LOOP_CTL_GET_FREE),
                                                     "cannot get a loop device"));
    const int result = ioctl(Descriptor::open(device, O_RDWR).get(), LOOP_CONFIGURE, &config);
    if (result < 0 && errno == EBUSY) return false;
    return check_system(result, "cannot set up {}", device) == 0;
  });
  if (!attached) fail(EBUSY, "every free loop device was taken by another process");
  tune_for_recovery(device);
  limit_requests(device, size);
  return device;
}

void require_flushes(const std::string& device) {
  constexpr std::string_view kPassesThem = "write back";
  const auto setting =
      "/sys/block" / std::filesystem::path(device).filename() / "queue/write_cache";
  if (trim(read_file(setting)) == kPassesThem) return;
  Descriptor::open(setting, O_WRONLY).write_all(kPassesThem, setting.native());
  if (trim(read_file(setting)) != kPassesThem) fail(EIO, "{} passes no flush on", device);
}

std::map<std::string, std::string> attached_loops() {
  std::map<std::string, std::string> loops;
  for (const auto& entry : std::filesystem::directory_iterator("/sys/block")) {
    const std::string name = entry.path().filename();
    if (!name.starts_with("loop")) continue;
    try {
      // A file whose server has died may have " (deleted)" after its name.
      const std::filesystem::path file = read_file(entry.path() / "loop/backing_file");
      const auto words = split(file.filename().native());
      if (!words.empty()) loops[words.front()] = "/dev/" + name;
    } catch (const Error&) {  // Not attached.
    }
  }
  return loops;
}

void detach_loop(const std::string& device) {
  Descriptor loop;
  // A file system lets go of its device a moment after the unmount returns.
  const bool exclusive = wait_until(1s, [&] {
    loop = Descriptor(open(device.c_str(), O_RDWR | O_EXCL | O_CLOEXEC));
    return loop.get() >= 0;
  });
  if (!exclusive) {
    if (errno == EBUSY) {
      fail(EBUSY, "{} is in use by {}; end that, or unmount it first", device,
           describe_holders(device));
    }
    check_system(-1, "cannot open {}", device);
  }
  fsync(loop.get());  // A disk that is lost cannot take its cached writes, and must still detach.
  clear_loop(loop, device);
}

void detach_loop_when_unused(const std::string& device) {
  clear_loop(Descriptor::open(device, O_RDONLY), device);
}

void resize_loop(const std::string& device) {
  const auto loop = Descriptor::open(device, O_RDONLY);
  loop_info64 status{};  // Asking for it makes the kernel read the file's size again.
  check_system(ioctl(loop.get(), LOOP_GET_STATUS64, &status), "cannot resize {}", device);
  check_system(ioctl(loop.get(), LOOP_SET_CAPACITY), "cannot resize {}", device);
}

}  // namespace specreds
