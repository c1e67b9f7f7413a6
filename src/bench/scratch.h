// Images that last for one measurement.
#pragma once

#include "bench/target.h"
#include "ceph/connection.h"
#include "disk/store/object_set.h"
#include "disk/superposition.h"

namespace specreds::bench {

/// Removes itself, with its child, snapshot and clone. Close its targets first.
class Scratch {
 public:
  Scratch(const Session& session, std::uint64_t bytes, std::uint32_t object_bytes = 4 * kMiB);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  [[nodiscard]] const ImageSpec& spec() const { return spec_; }
  Superposition& control() { return *control_; }

  /// Writes data to these ranges of bytes.
  void fill(const ObjectSet& bytes);
  void fill() { fill(ObjectSet(ObjectRange(0, control_->info().size_bytes))); }

  /// Discards the last child, if any, and returns the new one's generation.
  std::uint64_t new_child();
  /// Likewise. The image must not be written afterwards.
  ImageSpec new_clone();

 private:
  void discard_child();
  [[nodiscard]] std::string clone_name() const { return spec_.name + "-clone"; }

  const Cluster& cluster_;
  ImageSpec spec_;
  Connection connection_;
  std::unique_ptr<Superposition> control_;
  bool has_snapshot_ = false;
};

}  // namespace specreds::bench
