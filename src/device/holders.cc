#include "device/holders.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wait.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;

constexpr auto kHolderSearchLimit = 2s;
constexpr std::size_t kMaxHolders = 5;
constexpr std::size_t kMaxMountInfoBytes = 64U << 20;

bool leads_to(const fs::path& link, dev_t device) {
  struct statx file{};
  if (statx(AT_FDCWD, link.c_str(), AT_STATX_DONT_SYNC, STATX_TYPE, &file) < 0) return false;
  return makedev(file.stx_dev_major, file.stx_dev_minor) == device ||
         (S_ISBLK(file.stx_mode) && makedev(file.stx_rdev_major, file.stx_rdev_minor) == device);
}

bool has_open(const fs::path& process, dev_t device) {
  for (const char* link : {"cwd", "root", "exe"}) {
    if (leads_to(process / link, device)) return true;
  }
  const fs::directory_iterator files(process / "fd");
  return std::any_of(begin(files), end(files),
                     [&](const auto& file) { return leads_to(file.path(), device); });
}

/// Empty if the process sees no mount of it.
std::string mount_point_in(const fs::path& process, dev_t device) {
  const std::string number = fmt::format("{}:{}", major(device), minor(device));
  for (const auto& line : split(read_file(process / "mountinfo", kMaxMountInfoBytes), "\n")) {
    if (const auto fields = split(line); fields.size() > 4 && fields[2] == number) return fields[4];
  }
  return "";
}

std::string describe_process(const fs::path& process) {
  std::string text = fmt::format("process {} ({})", process.filename().native(),
                                 one_line(read_file(process / "comm")));
  for (const std::string& word : split(read_file(process / "cgroup"), "/-.\n")) {
    if (word.size() == 64 && word.find_first_not_of("0123456789abcdef") == std::string::npos) {
      return text + " of container " + word.substr(0, 12);
    }
  }
  return text;
}

}  // namespace

std::string describe_holders(const std::string& device) {
  struct stat node{};
  check_system(stat(device.c_str(), &node), "cannot examine {}", device);
  const auto deadline = Clock::now() + kHolderSearchLimit;
  std::string users;
  std::string mount;
  std::size_t count = 0;
  for (const auto& entry : fs::directory_iterator("/proc")) {
    if (count == kMaxHolders || Clock::now() >= deadline) break;
    const fs::path& process = entry.path();
    if (process.filename().native().find_first_not_of("0123456789") != std::string::npos) continue;
    try {
      if (has_open(process, node.st_rdev)) {
        const std::string user = describe_process(process);
        users += (count++ == 0 ? "" : ", ") + user;
      } else if (users.empty() && mount.empty()) {
        if (const std::string point = mount_point_in(process, node.st_rdev); !point.empty()) {
          mount = fmt::format("a mount at {}, as {} sees it", one_line(point),
                              describe_process(process));
        }
      }
    } catch (const std::exception&) {  // It has ended.
    }
  }
  if (!users.empty()) return users;
  return mount.empty() ? "something that /proc does not show" : mount;
}

}  // namespace specreds
