// The snapshots of a disk that may be in use, and may fail over at any moment.
#pragma once

#include <ctime>
#include <optional>
#include <vector>

#include "ceph/connection.h"

namespace specreds {

inline constexpr std::string_view kScheduledPrefix = "auto-";
/// Before the names of those that SpecREDS needs for itself.
inline constexpr std::string_view kReservedPrefix = "specreds-";

struct Snapshot {
  std::uint64_t id = 0;
  std::string name;
  std::uint64_t size_bytes = 0;
  std::time_t time = 0;

  /// Whether its name is one that a schedule gives.
  [[nodiscard]] bool is_scheduled() const;
};

/// The prefix, and the present time in UTC.
std::string snapshot_name_for_now(std::string_view prefix);

/// The calls block and throw Error.
class Snapshots {
 public:
  /// librbd takes the image's lock whenever its holder is silent. That would refuse the next super,
  /// or make its generation dirty, just when the primary has died. So while a failover can happen,
  /// only the holder may do the work.
  enum class Lock { kLeaveAlone, kMayTake };

  /// `id` may be empty.
  Snapshots(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec, const std::string& id);

  /// Oldest first.
  std::vector<Snapshot> list();
  std::optional<Snapshot> find(const std::string& name);
  /// Throws ENOENT.
  Snapshot get(const std::string& name);

  // These return "" once it is so, or else what is in the way for now. They may be repeated.
  std::string try_to_create(const std::string& name, Lock lock);
  std::string try_to_remove(const std::string& name, Lock lock);

  /// Takes a scheduled snapshot if the last one is `every` old, and removes all but `keep` of them.
  /// Returns the newest one's time.
  std::time_t keep_schedule(std::chrono::milliseconds every, std::size_t keep);

  [[nodiscard]] Connection& connection() { return connection_; }
  [[nodiscard]] const ImageInfo& info() const { return info_; }

 private:
  /// As in librbd's notifications.
  enum class Change : std::uint32_t { kCreate = 8, kRemove = 9 };

  std::string try_to_change(Change change, const std::string& name, Lock lock);
  /// Empty if no client has answered as the holder.
  std::optional<int> ask_holder(Change change, const std::string& name);
  int do_it_here(Change change, const std::string& name, const std::string& parent);
  /// Empty unless it is protected, or has a clone.
  std::string reason_to_keep(const std::string& name);

  Connection connection_;
  ImageInfo info_;
};

}  // namespace specreds
