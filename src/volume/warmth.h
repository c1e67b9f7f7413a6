// Carries a primary's page cache over to its successor, through a CacheMap that is kept with the
// image.
#pragma once

#include <memory>
#include <stop_token>

#include "base/mutex.h"
#include "base/wait.h"
#include "volume/volumes.h"

namespace specreds {

/// The maps in Ceph. Any thread may call it, and the calls throw Error.
class CacheMapStore {
 public:
  explicit CacheMapStore(Cluster cluster) : cluster_(std::move(cluster)) {}

  /// Empty if the image has none.
  std::string read(const ImageSpec& image);
  void write(const ImageSpec& image, const std::string& text);

 private:
  void with_header(const ImageSpec& image,
                   const std::function<int(Connection&, const std::string& object)>& work);

  Cluster cluster_;
  Mutex mutex_;
  std::shared_ptr<librados::Rados> rados_
      GUARDED_BY(mutex_);  ///< Made at the first call, and again after a failure.
};

/// Of one mapping. First it reads what the last primary had cached, and from then on it keeps the
/// map up to date. It takes no turn, and lets go of the file system once that has no user.
class Warmth {
 public:
  explicit Warmth(CacheMapStore& store) : store_(store) {}

  [[nodiscard]] bool is_due(const Mapping& mapped) const;
  /// It may take minutes. Throws.
  void tend(const Mapping& mapped, const std::stop_token& stop);

 private:
  void warm(const Mapping& mapped, const std::stop_token& stop);
  void record(const Mapping& mapped, const std::stop_token& stop);

  CacheMapStore& store_;
  const Clock::time_point first_seen_ = Clock::now();
  bool is_warm_ = false;
  Clock::time_point surveyed_;
  Clock::time_point next_survey_;
  std::size_t stored_hash_ = 0;
};

}  // namespace specreds
