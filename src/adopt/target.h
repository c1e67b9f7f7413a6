// The RBD image that a container moves to. It carries the record by which an adoption is repeated
// or undone, so that either works from any machine.
#pragma once

#include "base/json.h"
#include "ceph/connection.h"

namespace specreds::adopt {

struct Progress {
  std::string container_id;
  std::string service;
  Json restart_policy;  ///< The container's, from before.
  bool was_running = false;
  bool made_image = false;
  bool formatted = false;
  /// Set once the copy is checked: Docker's time of the container's last start.
  std::optional<std::string> copied_as_of;
  std::string http_path;  ///< Where it answered, which cannot be asked once it has stopped.
};

/// The calls throw Error.
class Target {
 public:
  /// Changes nothing. Throws unless the image is missing, blank, or this container's.
  Target(const Cluster& cluster, std::shared_ptr<librados::Rados> rados, const ImageSpec& spec,
         const std::string& container_id);

  /// Empty until an adoption has begun.
  [[nodiscard]] const std::optional<Progress>& progress() const { return progress_; }
  /// 0 if there is no such image.
  [[nodiscard]] std::uint64_t size_bytes() const { return info_ ? info_->size_bytes : 0; }

  /// Makes or grows the image, and marks it as unfinished until a copy is saved as checked.
  /// `command` repeats the adoption.
  void begin(Progress progress, std::uint64_t size_bytes, const std::string& command);
  void save(const Progress& progress);
  void require_unused();
  /// Returns what became of the image.
  std::string discard();

 private:
  void resize(std::uint64_t size_bytes);

  Cluster cluster_;
  Connection connection_;
  std::optional<ImageInfo> info_;
  std::optional<Progress> progress_;
};

}  // namespace specreds::adopt
