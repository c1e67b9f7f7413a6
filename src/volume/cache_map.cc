#include "volume/cache_map.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>

#include "base/error.h"
#include "base/json.h"
#include "volume/walk.h"

namespace specreds {
namespace {

constexpr int kCacheMapVersion = 1;
constexpr auto kCacheSurveyLimit = 10s;
constexpr std::uint64_t kWindowBytes = 256 * CacheMap::kChunkBytes;
constexpr std::size_t kMaxCachedFiles = 20'000;
constexpr std::size_t kMaxRunsOfAFile = 1024;
/// A chunk with a smaller share in the cache is not worth reading whole.
constexpr std::ptrdiff_t kPagesPerCachedPage = 4;

/// A log that is only written fills the cache too, and the next primary would not read it.
bool was_never_read(const struct statx& status) {
  return (status.stx_mask & STATX_BTIME) != 0 &&
         status.stx_atime.tv_sec == status.stx_btime.tv_sec &&
         status.stx_atime.tv_nsec == status.stx_btime.tv_nsec;
}

void add_chunk(CacheMap::File& file, std::uint64_t chunk) {
  const bool extends = !file.runs.empty() && file.runs.back().second == chunk;
  if (extends) ++file.runs.back().second;
  if (!extends && file.runs.size() < kMaxRunsOfAFile) file.runs.emplace_back(chunk, chunk + 1);
}

void survey_window(const Descriptor& open, std::uint64_t offset, std::size_t bytes,
                   CacheMap::File& file) {
  const auto page_bytes = static_cast<std::size_t>(getpagesize());
  void* mapped =
      mmap(nullptr, bytes, PROT_NONE, MAP_SHARED, open.get(), static_cast<off_t>(offset));
  if (mapped == MAP_FAILED) return;
  std::vector<unsigned char> pages((bytes + page_bytes - 1) / page_bytes);
  if (mincore(mapped, bytes, pages.data()) < 0) pages.clear();
  munmap(mapped, bytes);
  const auto chunk_pages = static_cast<std::ptrdiff_t>(CacheMap::kChunkBytes / page_bytes);
  std::uint64_t chunk = offset / CacheMap::kChunkBytes;
  for (auto first = pages.begin(); first != pages.end(); ++chunk) {
    const auto end = first + std::min(chunk_pages, pages.end() - first);
    const auto cached = std::count_if(first, end, [](unsigned char page) { return page & 1; });
    if (cached * kPagesPerCachedPage >= end - first) add_chunk(file, chunk);
    first = end;
  }
}

}  // namespace

Descriptor open_plain_file(int directory, const std::string& path) {
  // Merely opening a device or a pipe could have an effect.
  const open_how how{.flags = O_PATH | O_CLOEXEC,
                     .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV};
  const Descriptor place(
      static_cast<int>(syscall(SYS_openat2, directory, path.c_str(), &how, sizeof how)));
  struct stat status{};
  if (place.get() < 0 || fstat(place.get(), &status) < 0 || !S_ISREG(status.st_mode)) return {};
  return Descriptor(open(fmt::format("/proc/self/fd/{}", place.get()).c_str(),
                         O_RDONLY | O_NOATIME | O_NONBLOCK | O_CLOEXEC));
}

std::uint64_t CacheMap::File::chunks() const {
  std::uint64_t count = 0;
  for (const auto& [first, end] : runs) count += end - first;
  return count;
}

std::optional<CacheMap> CacheMap::survey(const std::string& device,
                                         const std::filesystem::path& root,
                                         const std::function<bool()>& keep_going) {
  struct stat node{};
  struct stat top{};
  struct statvfs mount{};
  if (stat(device.c_str(), &node) < 0 || stat(root.c_str(), &top) < 0 ||
      top.st_dev != node.st_rdev || statvfs(root.c_str(), &mount) < 0) {
    return std::nullopt;
  }
  const bool notes_reads = (mount.f_flag & ST_NOATIME) == 0;
  const auto deadline = Clock::now() + kCacheSurveyLimit;
  CacheMap map;
  bool called_off = false;
  auto goes_on = [&] {
    called_off = called_off || !keep_going();
    return !called_off && Clock::now() < deadline && map.files.size() < kMaxCachedFiles;
  };
  auto on_file = [&](int directory, const std::filesystem::path& path) {
    struct statx status{};
    const bool wanted = statx(directory, path.filename().c_str(), AT_SYMLINK_NOFOLLOW,
                              STATX_SIZE | STATX_ATIME | STATX_BTIME, &status) == 0 &&
                        status.stx_size > 0 && !(notes_reads && was_never_read(status));
    const Descriptor open = wanted ? open_plain_file(directory, path.filename()) : Descriptor();
    File file{path};
    for (std::uint64_t at = 0; open.get() >= 0 && at < status.stx_size && goes_on();
         at += kWindowBytes) {
      survey_window(open, at, std::min<std::uint64_t>(kWindowBytes, status.stx_size - at), file);
    }
    if (!file.runs.empty()) map.files.push_back(std::move(file));
    return goes_on() ? Walk::Next::kFile : Walk::Next::kStop;
  };
  (void)Walk{.deadline = deadline,
             .skips = [&](auto&) { return !goes_on(); },
             .on_file = on_file,
             .on_unseen = [](auto&) {}}
      .through(root, "");
  if (called_off) return std::nullopt;
  std::stable_sort(map.files.begin(), map.files.end(), [](const File& one, const File& other) {
    return one.chunks() < other.chunks();
  });
  return map;
}

std::string CacheMap::encode() const {
  constexpr std::size_t kFrameBytes = 64;
  std::vector<Json> kept;
  std::size_t bytes = kFrameBytes;
  for (auto file = files.rbegin(); file != files.rend(); ++file) {
    Json entry = Json::array({file->path, file->runs});
    bytes += to_text(entry).size() + 1;
    if (bytes > kMaxEncodedBytes) break;
    kept.push_back(std::move(entry));
  }
  std::reverse(kept.begin(), kept.end());
  return to_text({{"version", kCacheMapVersion}, {"files", kept}});
}

CacheMap CacheMap::decode(const std::string& text) {
  constexpr std::uint64_t kMaxChunks = INT64_MAX / kChunkBytes;
  if (text.size() > kMaxEncodedBytes) fail(EFBIG, "the map of its cache is too long");
  const Json record = parse_versioned(text, kCacheMapVersion, "the map of its cache");
  CacheMap map;
  for (const Json& entry : record.at("files")) {
    File& file = map.files.emplace_back(File{entry.at(0)});
    entry.at(1).get_to(file.runs);
    for (const auto& [first, end] : file.runs) {
      if (first >= end || end > kMaxChunks) fail(EINVAL, "the map of its cache has a bad range");
    }
  }
  return map;
}

}  // namespace specreds
