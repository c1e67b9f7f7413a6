// Copies a container's data onto a disk, with rsync.
#pragma once

#include "adopt/sources.h"
#include "adopt/stamps.h"

namespace specreds::adopt {

/// The calls throw Error, and may be repeated.
class Copy {
 public:
  /// Mounts the volume, which formats a blank disk.
  Copy(Docker& docker, std::string container_id, const std::vector<Source>& sources,
       std::string volume);

  /// While the container runs. It copies until little is left, and checks what it has copied.
  void get_ahead();
  /// Once it has stopped. Returns when the disk, read anew from Ceph, is the same as the source.
  /// A file that get_ahead() has checked, and that has not changed since, is not read again.
  void finish();

 private:
  enum class Pass { kEarly, kLast, kRepair };

  void mount();
  void copy(Pass pass);
  void catch_up();
  void check_ahead();
  /// Empty if there is none.
  std::string first_difference_in(std::size_t index);
  std::string first_difference();
  [[nodiscard]] std::vector<std::string> rsync(std::size_t index,
                                               std::vector<std::string> options) const;

  Docker& docker_;
  std::string container_id_;
  std::vector<Source> sources_;
  std::string volume_;
  std::optional<Workshop> workshop_;
  std::map<std::size_t, Stamps> checked_;  // By source.
};

}  // namespace specreds::adopt
