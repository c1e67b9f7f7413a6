#include "disk/overlay_store.h"

#include "base/log.h"
#include "cls_specreds/client.h"
#include "disk/operate.h"
#include "disk/overlay_names.h"

namespace specreds {
namespace {

int parse_extents(const ceph::bufferlist& bytes, cls::ExtentMap& extents) {
  try {
    extents = cls::decode<cls::ExtentMap>(bytes.to_str());
    return 0;
  } catch (const cls::NewerVersion&) {
    return -EPROTONOSUPPORT;
  } catch (const cls::Malformed&) {
    return -EBADMSG;
  }
}

}  // namespace

OverlayStore::OverlayStore(Connection& connection, ImageInfo info, Sequencer& sequencer)
    : info_(std::move(info)), pool_(connection.data_pool(info_)), sequencer_(sequencer) {}

template <class Operation>
void OverlayStore::send(OverlayId id, Operation& operation, int flags, Done done) {
  // The key is state of the IoCtx. Tasks run one at a time, and each operation copies it.
  pool_.locator_set_key(data_object_name(info_, id.object));
  operate(pool_, overlay_name(info_, id.generation, id.object), operation, flags, sequencer_,
          std::move(done));
}

void OverlayStore::load(OverlayId id, cls::ExtentMap& extents, Done done) {
  auto bytes = std::make_shared<ceph::bufferlist>();
  librados::ObjectReadOperation operation;
  operation.getxattr(cls::kExtentsXattr, bytes.get(), nullptr);
  send(id, operation, 0, [bytes, &extents, done = std::move(done)](int result) {
    done(result < 0 ? result : parse_extents(*bytes, extents));
  });
}

void OverlayStore::read(OverlayId id, std::vector<OverlayRange>& ranges, Done done) {
  // Plain reads, because a class cannot read on an erasure-coded pool.
  librados::ObjectReadOperation operation;
  for (auto& range : ranges) operation.read(range.offset, range.length, &range.data, nullptr);
  send(id, operation, 0, [&ranges, done = std::move(done)](int result) {
    for (const auto& range : ranges) {
      if (result == -ENOENT || (result == 0 && range.data.length() != range.length)) result = -EIO;
    }
    done(result);
  });
}

void OverlayStore::write(OverlayId id, const std::vector<cls::Extent>& extents,
                         const ceph::bufferlist& data, Done done) {
  librados::ObjectWriteOperation operation;
  cls::add_overlay_write(operation, extents, data);
  send(id, operation, 0, [this, id, done = std::move(done)](int result) {
    if (result == -EOPNOTSUPP || result == -EPERM) {
      log::error(info_.spec.str(),
                 "the OSD that holds {} will not run the specreds class; run: specreds doctor",
                 data_object_name(info_, id.object));
    }
    done(result);
  });
}

void OverlayStore::remove(OverlayId id, Done done) {
  librados::ObjectWriteOperation operation;
  operation.remove();
  send(id, operation, librados::OPERATION_FULL_TRY,
       [done = std::move(done)](int result) { done(result == -ENOENT ? 0 : result); });
}

}  // namespace specreds
