#include "ceph/connection.h"

#include "base/error.h"

namespace specreds {

Connection::Connection(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec,
                       std::optional<std::int64_t> pool_id)
    : rados_(std::move(rados)), spec_(spec), address_(plain_address(rados_->get_addrs())) {
  check(pool_id ? rados_->ioctx_create2(*pool_id, pool_)
                : rados_->ioctx_create(spec.pool.c_str(), pool_),
        "cannot open pool '{}'", spec.pool);
  pool_.set_namespace(spec.rados_namespace);
}

void Connection::open_image(librbd::Image& image, bool read_only, const std::string& id) {
  librbd::RBD rbd;
  int result = 0;
  if (id.empty()) {
    result = read_only ? rbd.open_read_only(pool_, image, spec_.name.c_str(), nullptr)
                       : rbd.open(pool_, image, spec_.name.c_str());
  } else {
    result = read_only ? rbd.open_by_id_read_only(pool_, image, id.c_str(), nullptr)
                       : rbd.open_by_id(pool_, image, id.c_str());
  }
  check(result, "cannot open image {}", spec_.str());
}

librados::IoCtx Connection::data_pool(const ImageInfo& info) const {
  librados::IoCtx data;
  check(rados_->ioctx_create2(info.data_pool_id, data), "cannot open the data pool of {}",
        spec_.str());
  data.set_namespace(spec_.rados_namespace);
  return data;
}

void Connection::wait_for_latest_map() const {
  check(rados_->wait_for_latest_osdmap(), "cannot get the latest OSD map");
}

std::string plain_address(std::string_view address) {
  for (const std::string_view prefix : {"v1:", "v2:", "any:"}) {
    if (address.starts_with(prefix)) address.remove_prefix(prefix.size());
  }
  return std::string(address);
}

}  // namespace specreds
