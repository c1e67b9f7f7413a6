#include "volume/warmth.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <deque>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "ceph/connection.h"
#include "hosts/docker.h"
#include "volume/cache_map.h"
#include "volume/hold.h"

namespace specreds {
namespace {

/// In the omap of the image's header, so that it goes when the image does, and no copy gets it.
constexpr const char* kCacheMapKey = "specreds.cache";
/// A parent gets no release to say that its application is up. It starts first.
constexpr auto kParentsHeadStart = 1s;
constexpr auto kSurveyEvery = 10s;
/// Times the processor time of a survey, so that it takes a two-hundredth of a core at most.
constexpr int kRestAfterSurvey = 200;
constexpr std::uint64_t kBytesInARead = 4 * CacheMap::kChunkBytes;
constexpr std::size_t kReadsInFlight = 3;

/// What may be read before it would push out the cache of the host's other containers too.
std::uint64_t room_for_cache() {
  for (const std::string& line : split(read_file("/proc/meminfo"), "\n")) {
    if (line.starts_with("MemAvailable:")) return std::stoull(split(line).at(1)) * 1024 / 2;
  }
  return 0;
}

/// A survey may also wait for a stalled disk, which is no reason to rest afterwards.
Clock::duration processor_time_of_thread() {
  timespec used{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

/// An open file would keep the volume from being unmounted.
bool may_use(const Mapping& mapped, const std::stop_token& stop) {
  return !stop.stop_requested() && Volumes::has_users(mapped.volume);
}

/// Has the kernel read files into its cache, a few large requests at a time.
class Preloader {
 public:
  explicit Preloader(std::filesystem::path root) : root_(std::move(root)) {}

  /// Returns how many bytes that is, or 0 if the file does not reach `offset`.
  std::uint64_t begin(const std::string& path, std::uint64_t offset, std::uint64_t bytes) {
    Descriptor file = open_plain_file(Descriptor::open(root_, O_PATH | O_DIRECTORY).get(), path);
    struct stat status{};
    if (file.get() < 0 || fstat(file.get(), &status) < 0) return 0;
    const auto size = static_cast<std::uint64_t>(status.st_size);
    if (offset >= size) return 0;
    bytes = std::min(bytes, size - offset);
    posix_fadvise(file.get(), 0, 0, POSIX_FADV_RANDOM);  // So that waiting reads no more.
    readahead(file.get(), static_cast<off_t>(offset), bytes);
    reads_.emplace_back(std::move(file), offset + bytes - 1);
    if (reads_.size() == kReadsInFlight) finish_one();
    return bytes;
  }

 private:
  void finish_one() {
    char last = 0;
    check_system(pread(reads_.front().first.get(), &last, 1, reads_.front().second),
                 "cannot read a file");
    reads_.pop_front();
  }

  std::filesystem::path root_;
  std::deque<std::pair<Descriptor, off_t>> reads_;
};

}  // namespace

void CacheMapStore::with_header(
    const ImageSpec& image, const std::function<int(Connection&, const std::string&)>& work) try {
  MutexLock lock(mutex_);
  if (!rados_) rados_ = cluster_.connect();
  Connection connection(rados_, image);
  lock.unlock();
  // After a rename the name means no image or another, and the hint is only lost or wrong.
  if (const std::string id = find_id(connection); !id.empty()) {
    check(work(connection, ImageInfo{.id = id}.header_object()), "cannot reach the header of {}",
          image.str());
  }
} catch (const Error&) {
  const MutexLock lock(mutex_);
  rados_.reset();
  throw;
}

std::string CacheMapStore::read(const ImageSpec& image) {
  std::map<std::string, ceph::bufferlist> values;
  with_header(image, [&](Connection& connection, const std::string& header) {
    return connection.pool().omap_get_vals_by_keys(header, {kCacheMapKey}, &values);
  });
  return values[kCacheMapKey].to_str();
}

void CacheMapStore::write(const ImageSpec& image, const std::string& text) {
  with_header(image, [&](Connection& connection, const std::string& header) {
    std::map<std::string, ceph::bufferlist> values;
    values[kCacheMapKey].append(text);
    librados::ObjectWriteOperation operation;
    operation.assert_exists();
    operation.omap_set(values);
    return connection.pool().operate(header, &operation);
  });
}

bool Warmth::is_due(const Mapping& mapped) const {
  if (mapped.phase != "parent" || mapped.stalled_for >= kStalledDisk ||
      !InstanceName::parse(mapped.volume) || is_held(mapped.volume) ||
      !Volumes::has_users(mapped.volume)) {
    return false;
  }
  const auto now = Clock::now();
  if (!is_warm_) return !mapped.door.empty() || now >= first_seen_ + kParentsHeadStart;
  // Nothing enters the cache without a request to the disk.
  return now >= next_survey_ && now - mapped.idle_for.value_or(0ms) >= surveyed_;
}

void Warmth::tend(const Mapping& mapped, const std::stop_token& stop) {
  next_survey_ = Clock::now() + kSurveyEvery;
  if (std::exchange(is_warm_, true)) return record(mapped, stop);
  warm(mapped, stop);
}

void Warmth::warm(const Mapping& mapped, const std::stop_token& stop) {
  const std::string text = store_.read(mapped.image);
  if (text.empty()) return;
  const auto began = Clock::now();
  const std::uint64_t room = room_for_cache();
  std::uint64_t total = 0;
  Preloader preloader(Volumes::mountpoint(mapped.volume));
  for (const CacheMap::File& file : CacheMap::decode(text).files) {
    for (const auto& [first, last] : file.runs) {
      const std::uint64_t end = last * CacheMap::kChunkBytes;
      for (std::uint64_t at = first * CacheMap::kChunkBytes; at < end; at += kBytesInARead) {
        if (total >= room || !may_use(mapped, stop)) return;
        const std::uint64_t bytes =
            preloader.begin(file.path, at, std::min(kBytesInARead, end - at));
        if (bytes == 0) break;
        total += bytes;
      }
    }
  }
  log::info(mapped.volume, "read the {} that the last primary had cached, in {} ms",
            size_text(total), (Clock::now() - began) / 1ms);
}

void Warmth::record(const Mapping& mapped, const std::stop_token& stop) {
  const auto began = Clock::now();
  const auto used = processor_time_of_thread();
  const auto map = CacheMap::survey(mapped.device, Volumes::mountpoint(mapped.volume),
                                    [&] { return may_use(mapped, stop); });
  if (!map) return;
  next_survey_ =
      std::max(next_survey_, began + (processor_time_of_thread() - used) * kRestAfterSurvey);
  const std::string text = map->encode();
  const std::size_t hash = std::hash<std::string>()(text);
  if (hash != stored_hash_) store_.write(mapped.image, text);
  stored_hash_ = hash;
  surveyed_ = began;
}

}  // namespace specreds
