#include "volume/growth.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "base/error.h"
#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

/// Half of the time for which Docker waits for a mount.
constexpr auto kCheckLimit = 60s;
/// The highest exit status with which e2fsck leaves no error.
constexpr int kCorrected = 3;
constexpr std::uint64_t kLeastGainBytes = 1U << 20;

/// What a superblock says about growing to the size of its device.
struct GrowthPlan {
  bool is_ext4 = false;
  bool gains = false;
  bool moves_blocks = false;  ///< If it is done unmounted, to make room for group descriptors.
};

class Superblock {
 public:
  explicit Superblock(const std::string& device) {
    const auto file = Descriptor::open(device, O_RDONLY);
    check_system(pread(file.get(), bytes_.data(), bytes_.size(), 0), "cannot read {}", device);
  }

  [[nodiscard]] bool is_xfs() const { return xfs(0, 4) == 0x58465342; }
  [[nodiscard]] bool is_ext4() const { return ext4(0x38, 2) == 0xef53; }

  [[nodiscard]] std::uint64_t xfs(std::size_t offset, std::size_t length) const {
    std::uint64_t value = 0;
    for (std::size_t i = 0; i < length; ++i) value = value << 8U | bytes_.at(offset + i);
    return value;
  }
  [[nodiscard]] std::uint64_t ext4(std::size_t offset, std::size_t length) const {
    std::uint64_t value = 0;
    while (length > 0) value = value << 8U | bytes_.at(1024 + offset + --length);
    return value;
  }

 private:
  std::array<std::uint8_t, 2048> bytes_{};
};

/// The offsets are those of the kernel's Documentation/filesystems/ext4/super.rst.
GrowthPlan plan_for_ext4(const Superblock& super, std::uint64_t room_bytes) {
  const bool is_64_bit = (super.ext4(0x60, 4) & 0x80U) != 0;
  const bool has_meta_groups = (super.ext4(0x60, 4) & 0x10U) != 0;
  const std::uint64_t blocks = super.ext4(0x04, 4) | (is_64_bit ? super.ext4(0x150, 4) << 32U : 0);
  const std::uint64_t first_block = super.ext4(0x14, 4);
  const std::uint64_t block_shift = super.ext4(0x18, 4);
  const std::uint64_t group_blocks = super.ext4(0x20, 4);
  const std::uint64_t inode_table_bytes = super.ext4(0x28, 4) * super.ext4(0x58, 2);
  const std::uint64_t spare_descriptor_blocks = super.ext4(0xce, 2);
  const std::uint64_t descriptor_bytes = is_64_bit ? super.ext4(0xfe, 2) : 32;
  if (block_shift > 6 || group_blocks == 0) fail(EUCLEAN, "its superblock is damaged");

  const std::uint64_t block_bytes = 1024U << block_shift;
  const std::uint64_t room = room_bytes / block_bytes;
  auto descriptor_blocks = [&](std::uint64_t size) {
    const std::uint64_t groups = (size - first_block + group_blocks - 1) / group_blocks;
    return (groups * descriptor_bytes + block_bytes - 1) / block_bytes;
  };
  const std::uint64_t descriptor_room = descriptor_blocks(blocks) + spare_descriptor_blocks;
  std::uint64_t useless = kLeastGainBytes / block_bytes;
  // A last group that could hold little but its own tables is left out.
  if ((blocks - first_block) % group_blocks == 0) {
    useless += inode_table_bytes / block_bytes + descriptor_room;
  }
  return {true, room > blocks && room - blocks >= useless,
          !has_meta_groups && descriptor_blocks(room) > descriptor_room};
}

GrowthPlan plan_growth(const std::string& device) {
  const std::uint64_t room_bytes = device_bytes(device);
  const Superblock super(device);
  // A mounted XFS may be larger than this says. Then xfs_growfs finds nothing to do.
  if (super.is_xfs()) {
    return {.gains = super.xfs(4, 4) * super.xfs(8, 8) + kLeastGainBytes <= room_bytes};
  }
  if (!super.is_ext4()) fail(EMEDIUMTYPE, "{} holds neither ext4 nor xfs", device);
  return plan_for_ext4(super, room_bytes);
}

bool may_grow_mounted_ext4() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  check_system(syscall(SYS_capget, &header, sets.data()), "cannot read the driver's capabilities");
  return (sets[0].effective & (1U << CAP_SYS_RESOURCE)) != 0;
}

/// A program that must not be killed. It prints to a file, as a pipe would end it with the driver.
class CarefulRun {
 public:
  explicit CarefulRun(const std::vector<std::string>& arguments)
      : name_(arguments.at(0)),
        output_(check_system(memfd_create("output", MFD_CLOEXEC), "cannot run {}", name_)),
        child_(spawn({arguments, {{"LC_ALL", "C"}}}, {-1, output_.get(), output_.get()})) {}

  /// For a program that takes SIGTERM as a request to stop at a safe point. False if it was sent.
  [[nodiscard]] bool ends_within(Clock::duration limit) const {
    const bool ended = wait_until(limit, [&] {
      siginfo_t info{};
      return waitid(P_PID, child_, &info, WEXITED | WNOHANG | WNOWAIT) < 0 || info.si_pid != 0;
    });
    if (!ended) kill(child_, SIGTERM);
    return ended;
  }

  /// Throws if the exit status is above `worst`.
  void finish(int worst = 0) const {
    if (const int status = wait_for(child_); status > worst) {
      const std::string words = one_line(output());
      fail(EIO, "{} exited with {}: {}", name_, status,
           words.substr(words.size() - std::min<std::size_t>(words.size(), 400)));
    }
  }

  [[nodiscard]] std::string output() const {
    std::string text(kMaxSmallFileBytes, 0);
    text.resize(std::max<ssize_t>(pread(output_.get(), text.data(), text.size(), 0), 0));
    return text;
  }

 private:
  std::string name_;
  Descriptor output_;
  pid_t child_;
};

void check_before_growing(const std::string& device, UnmountedGrowth& growth) {
  const auto deadline = Clock::now() + kCheckLimit;
  auto complaint_of_e2fsck = [&](std::vector<std::string> arguments, int worst) {
    arguments.insert(arguments.begin(), "e2fsck");
    const CarefulRun checking(arguments);
    const bool in_time = checking.ends_within(deadline - Clock::now());
    std::string complaint;
    try {
      checking.finish(worst);
    } catch (const Error& error) {
      complaint = error.what();
    }
    growth.made_lost_and_found |=
        checking.output().find("/lost+found not found.  CREATED") != std::string::npos;
    if (!in_time) fail(ETIMEDOUT, "e2fsck needs more than {} s", kCheckLimit.count());
    return complaint;
  };
  // A check that may write insists on making lost+found, and fails if there is no inode for it.
  if (complaint_of_e2fsck({"-p", "-E", "journal_only", device}, kCorrected).empty() &&
      complaint_of_e2fsck({"-f", "-n", device}, 0).empty()) {
    return;
  }
  const std::string complaint = complaint_of_e2fsck({"-f", "-p", device}, kCorrected);
  if (!complaint.empty()) fail(EUCLEAN, "{}", complaint);
}

/// The file system was sound a moment ago, and no file moves. So whatever a failed try leaves wrong
/// is in the tables that it was making, and may be mended without asking.
void resize_checked(const std::string& device, UnmountedGrowth& growth) {
  for (int tries = 1;; ++tries) {
    try {
      // Forced, because a check that only reads leaves no note that it was made.
      return CarefulRun({"resize2fs", "-f", device}).finish();
    } catch (const Error& error) {
      log::warning(device, "{}; undoing that", error.what());
      const CarefulRun mending({"e2fsck", "-f", "-y", device});
      mending.finish(kCorrected);
      growth.made_lost_and_found |=
          mending.output().find("/lost+found not found") != std::string::npos;
      if (tries == 2) throw;
    }
  }
}

}  // namespace

std::uint64_t device_bytes(const std::string& device) {
  return 512 *
         std::stoull(read_file("/sys/block" / std::filesystem::path(device).filename() / "size"));
}

bool grows_only_unmounted(const std::filesystem::path& directory) {
  struct statfs mounted{};
  return statfs(directory.c_str(), &mounted) == 0 && mounted.f_type == EXT4_SUPER_MAGIC &&
         !may_grow_mounted_ext4();
}

void grow_mounted(const std::string& device, const std::filesystem::path& directory) {
  const GrowthPlan plan = plan_growth(device);
  if (!plan.gains) return;
  if (plan.is_ext4 && !may_grow_mounted_ext4()) {
    fail(EPERM,
         "this host cannot grow a mounted ext4, for lack of CAP_SYS_RESOURCE; it grows when it is "
         "next mounted as a parent");
  }
  if (plan.is_ext4) {
    CarefulRun({"resize2fs", device}).finish();
  } else {
    CarefulRun({"xfs_growfs", "-d", directory}).finish();
  }
  log::info(directory.filename().native(), "grew its file system to fill {}", device);
}

UnmountedGrowth grow_before_mounting(const std::string& device) {
  UnmountedGrowth growth;
  try {
    if (may_grow_mounted_ext4()) return growth;
    const GrowthPlan plan = plan_growth(device);
    if (!plan.is_ext4 || !plan.gains) return growth;
    if (plan.moves_blocks) {
      fail(EFBIG, "growing this far would move files, which a power cut could destroy");
    }
    log::info(device, "checking and growing its ext4 before the mount");
    check_before_growing(device, growth);
    resize_checked(device, growth);
  } catch (const std::exception& error) {
    growth.failure = fmt::format(
        "this host grows ext4 only unmounted, for lack of CAP_SYS_RESOURCE, and that failed: {}; "
        "take a snapshot, map the image, and run e2fsck -f and resize2fs on it",
        error.what());
  }
  return growth;
}

}  // namespace specreds
