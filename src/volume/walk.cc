#include "volume/walk.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <memory>
#include <vector>

namespace specreds {
namespace {

constexpr std::size_t kMaxWalkedEntries = 1'000'000;
constexpr std::size_t kMaxWalkDepth = 64;
constexpr std::size_t kMaxWalkedPathBytes = 1024;

struct OpenDirectory {
  std::unique_ptr<DIR, int (*)(DIR*)> stream{nullptr, closedir};
  std::filesystem::path path;
  bool wants_files = true;
};

/// Null on failure, with the cause in errno.
DIR* open_directory(int parent, const char* name) {
  // A new access time would be a write, and a parent's write ends a speculation.
  const int number = openat(parent, name, O_DIRECTORY | O_NOFOLLOW | O_NOATIME | O_CLOEXEC);
  if (number < 0) return nullptr;
  DIR* stream = fdopendir(number);
  if (stream == nullptr) close(number);
  return stream;
}

/// What cannot be examined passes for a file.
unsigned type_of(int directory, const dirent& entry) {
  if (entry.d_type != DT_UNKNOWN) return entry.d_type;
  struct stat status{};
  if (fstatat(directory, entry.d_name, &status, AT_SYMLINK_NOFOLLOW) < 0) return DT_REG;
  return IFTODT(status.st_mode);
}

}  // namespace

bool Walk::through(const std::filesystem::path& root, const std::string& name) const {
  if (skips && skips(name)) return true;
  std::vector<OpenDirectory> stack(1);
  stack.back().stream.reset(open_directory(AT_FDCWD, root.c_str()));
  stack.back().path = name;
  if (!stack.back().stream) return false;

  for (std::size_t entries = 0; !stack.empty(); ++entries) {
    if (entries == kMaxWalkedEntries || Clock::now() >= deadline) return false;
    OpenDirectory& here = stack.back();
    errno = 0;
    const dirent* entry = readdir(here.stream.get());  // NOLINT(concurrency-mt-unsafe)
    if (entry == nullptr) {
      if (errno != 0) on_unseen(here.path);
      stack.pop_back();
      continue;
    }
    const std::string_view word = entry->d_name;
    if (word == "." || word == "..") continue;
    const int directory = dirfd(here.stream.get());
    const unsigned type = type_of(directory, *entry);
    if (type == DT_REG && here.wants_files) {
      const Next next = on_file(directory, here.path / word);
      if (next == Next::kStop) return false;
      here.wants_files = next == Next::kFile;
    } else if (type == DT_DIR) {
      OpenDirectory below{.path = here.path / word};
      if (skips && skips(below.path)) continue;
      if (stack.size() < kMaxWalkDepth && below.path.native().size() < kMaxWalkedPathBytes) {
        below.stream.reset(open_directory(directory, entry->d_name));
        if (!below.stream && errno == ENOENT) continue;
      }
      if (below.stream) {
        stack.push_back(std::move(below));
      } else {
        on_unseen(below.path);
      }
    }
  }
  return true;
}

}  // namespace specreds
