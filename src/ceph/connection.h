// A RADOS connection, with the pool and namespace of an image open on it.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include <rbd/librbd.hpp>

#include "ceph/image.h"

namespace specreds {

/// What every call returns once its connection is fenced. The call may still have taken effect.
inline constexpr int kFenced = ESHUTDOWN;

class Connection {
 public:
  /// With `pool_id`, opens that pool, whatever its name is now.
  Connection(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec,
             std::optional<std::int64_t> pool_id = {});

  /// Without `id`, opens by name. `image` must not outlive this.
  void open_image(librbd::Image& image, bool read_only, const std::string& id = {});
  /// The pool that holds the image's data objects, and so its overlays.
  [[nodiscard]] librados::IoCtx data_pool(const ImageInfo& info) const;
  /// After this, each request carries every fence that was complete before, to whichever placement
  /// group it reaches.
  void wait_for_latest_map() const;

  [[nodiscard]] librados::Rados& rados() const { return *rados_; }
  [[nodiscard]] const std::shared_ptr<librados::Rados>& shared_rados() const { return rados_; }
  [[nodiscard]] librados::IoCtx& pool() { return pool_; }
  [[nodiscard]] const ImageSpec& spec() const { return spec_; }
  /// IP:PORT/NONCE, as the blocklist, watchers and lockers name it.
  [[nodiscard]] const std::string& address() const { return address_; }

  /// Until an OSD refuses the class. From then on, this connection sends stock operations to all.
  [[nodiscard]] bool uses_class() const { return uses_class_; }
  void do_without_class() { uses_class_ = false; }

 private:
  std::shared_ptr<librados::Rados> rados_;
  ImageSpec spec_;
  librados::IoCtx pool_;
  std::string address_;
  std::atomic<bool> uses_class_ = true;
};

/// Drops the protocol prefix that Ceph prints in some places and not in others.
std::string plain_address(std::string_view address);

}  // namespace specreds
