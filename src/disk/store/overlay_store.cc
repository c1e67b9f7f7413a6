#include "disk/store/overlay_store.h"

#include "base/log.h"
#include "ceph/operate.h"
#include "cls_specreds/client.h"
#include "disk/store/overlay_names.h"

namespace specreds {
namespace {

/// An overlay has one writer. So only a failure of another write, or the change from the class,
/// makes one stale, and there are at most 256 in flight.
constexpr int kMaxAttemptsInChain = 300;

int parse_extents(const ceph::bufferlist& bytes, cls::ExtentMap& extents) {
  return cls::or_errno([&] {
    extents = cls::decode<cls::ExtentMap>(bytes.to_str());
    return 0;
  });
}

/// Only an overlay that does not exist has an empty map.
ObjectCopy overlay_with(const cls::ExtentMap& extents) {
  ObjectCopy copy{.exists = extents.size() > 0};
  if (copy.exists) copy.xattrs[cls::kExtentsXattr].append(cls::encode(extents));
  return copy;
}

}  // namespace

OverlayStore::OverlayStore(Connection& connection, ImageInfo info, Sequencer& sequencer)
    : connection_(connection),
      info_(std::move(info)),
      pool_(connection.data_pool(info_)),
      sequencer_(sequencer) {}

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

void OverlayStore::write(OverlayId id, const cls::ExtentMap& stored,
                         std::vector<cls::Extent> extents, ceph::bufferlist data, Done done) {
  Write write{std::move(extents), std::move(data), std::move(done)};
  if (connection_.uses_class()) return send_to_class(id, std::move(write));
  const auto [entry, is_new] = chains_.try_emplace(id);
  Chain& chain = entry->second;
  if (is_new) chain.expected = overlay_with(stored);
  chain.waiting.push_back(std::move(write));
  advance_chain(id);
}

void OverlayStore::send_to_class(OverlayId id, Write write) {
  librados::ObjectWriteOperation operation;
  cls::add_overlay_write(operation, write.extents, write.data);
  send(id, operation, 0, [this, id, write = std::move(write)](int result) mutable {
    if (!class_is_missing(result)) return write.done(result);
    connection_.do_without_class();
    chains_[id].waiting.push_back(std::move(write));
    advance_chain(id);
  });
}

void OverlayStore::advance_chain(OverlayId id) {
  Chain& chain = chains_.at(id);
  if (chain.expected) {
    for (Write& write : std::exchange(chain.waiting, {}))
      send_in_chain(id, chain, std::move(write));
  }
  if (chain.in_flight > 0) return;
  if (chain.waiting.empty()) {
    chains_.erase(id);
  } else {
    reload_chain(id, chain);
  }
}

void OverlayStore::send_in_chain(OverlayId id, Chain& chain, Write write) {
  if (++write.attempts > kMaxAttemptsInChain) {
    log::error(info_.spec.str(), "another client keeps changing {}",
               overlay_name(info_, id.generation, id.object));
    return finish_later(write, -EIO);
  }
  StockTransaction overlay(*chain.expected, write.data);
  const int refusal = cls::or_errno(
      [&] { return cls::write_extents(overlay, write.extents, write.data.length()); });
  if (refusal < 0) return finish_later(write, refusal);
  ++chain.in_flight;
  send(id, overlay.operation(), 0,
       [this, id, &chain, write = std::move(write)](int result) mutable {
         --chain.in_flight;
         if (result < 0) chain.expected.reset();
         if (StockTransaction::was_stale(result)) {
           chain.waiting.push_back(std::move(write));
           return advance_chain(id);
         }
         advance_chain(id);
         write.done(result);
       });
  chain.expected = overlay.outcome();
}

void OverlayStore::reload_chain(OverlayId id, Chain& chain) {
  ++chain.in_flight;
  auto stored = std::make_shared<cls::ExtentMap>();
  load(id, *stored, [this, id, &chain, stored](int result) {
    --chain.in_flight;
    if (result == 0 || result == -ENOENT) {
      chain.expected = overlay_with(*stored);
    } else {
      for (Write& write : std::exchange(chain.waiting, {})) finish_later(write, result);
    }
    advance_chain(id);
  });
}

void OverlayStore::finish_later(Write& write, int result) {
  sequencer_.run([done = std::move(write.done), result] { done(result); });
}

void OverlayStore::remove(OverlayId id, Done done) {
  librados::ObjectWriteOperation operation;
  operation.remove();
  send(id, operation, librados::OPERATION_FULL_TRY,
       [done = std::move(done)](int result) { done(result == -ENOENT ? 0 : result); });
}

}  // namespace specreds
