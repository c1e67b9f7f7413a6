#include "volume/parts.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/error.h"
#include "base/files.h"
#include "base/mutex.h"
#include "hosts/driver_protocol.h"
#include "hosts/sent_files.h"

namespace specreds {
namespace {

/// Not in /run, which often forbids running a program.
std::filesystem::path sent_files_of(const std::string& volume) {
  return state_directory() / "files" / volume;
}

/// It goes at a boot, because the files are not synced.
std::filesystem::path unpacked_marker(const std::string& volume) {
  return std::filesystem::path("/run/specreds/unpacked") / volume;
}

std::filesystem::path sent_file(const Volumes& volumes, const Part& part) {
  static Mutex unpacking;
  const MutexLock lock(unpacking);
  const std::filesystem::path directory = sent_files_of(part.volume);
  if (!std::filesystem::exists(unpacked_marker(part.volume))) {
    const OptionMap options = volumes.options(part.volume);
    if (!options.contains("files")) fail(ENOENT, "volume {} has no option files", part.volume);
    std::filesystem::remove_all(directory);
    std::filesystem::create_directories(directory);
    std::filesystem::permissions(directory, std::filesystem::perms::owner_all);
    unpack_files(decode_files(options.at("files")), directory);
    std::filesystem::create_directories(unpacked_marker(part.volume).parent_path());
    Descriptor::open(unpacked_marker(part.volume), O_WRONLY | O_CREAT);
  }
  if (!std::filesystem::exists(directory / part.entry))
    fail(ENOENT, "volume {} has no file {}", part.volume, part.entry);
  return directory / part.entry;
}

/// A container can put anything there, and Docker would follow a symbolic link on the host.
void prepare_entry(const std::filesystem::path& root, const Part& part) {
  const std::filesystem::path path = root / part.entry;
  struct stat status{};
  if (lstat(path.c_str(), &status) == 0) {
    if (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode)) return;
    fail(ENOTDIR, "'{}' on the disk of {} is neither a directory nor a file", part.entry,
         part.volume);
  }
  check_system(stat(root.c_str(), &status), "cannot read {}", root.c_str());
  check_system(mkdir(path.c_str(), 0755), "cannot make {}", path.c_str());
  check_system(lchown(path.c_str(), status.st_uid, status.st_gid), "cannot set the owner of {}",
               path.c_str());
}

}  // namespace

std::optional<Part> find_part(const Volumes& volumes, const std::string& name) {
  const auto dot = name.rfind('.');
  if (dot == std::string::npos || !is_part_name(name.substr(dot + 1))) return std::nullopt;
  const std::string_view front = std::string_view(name).substr(0, dot + 1);
  for (const std::string_view infix : {kOnDiskInfix, kSentInfix}) {
    if (!front.ends_with(infix)) continue;
    Part part{name.substr(0, front.size() - infix.size()), infix == kOnDiskInfix,
              name.substr(dot + 1)};
    if (volumes.has(part.volume) && !volumes.has(name)) return part;
  }
  return std::nullopt;
}

std::filesystem::path mount_part(Volumes& volumes, const Part& part, const std::string& user) {
  if (!part.is_on_disk) return sent_file(volumes, part);
  const std::filesystem::path root = volumes.mount(part.volume, user);
  try {
    prepare_entry(Volumes::mountpoint(part.volume), part);
  } catch (const Error&) {
    volumes.unmount(part.volume, user);
    throw;
  }
  return root / part.entry;
}

void unmount_part(Volumes& volumes, const Part& part, const std::string& user) {
  if (part.is_on_disk) volumes.unmount(part.volume, user);
}

void remove_sent_files(const std::string& volume) {
  std::filesystem::remove(unpacked_marker(volume));
  std::filesystem::remove_all(sent_files_of(volume));
}

}  // namespace specreds
