// Asynchronous operations on single overlay objects, on one connection.
#pragma once

#include <map>
#include <memory>
#include <tuple>
#include <vector>

#include "ceph/connection.h"
#include "ceph/sequencer.h"
#include "cls_specreds/extent_map.h"
#include "disk/store/stock_transaction.h"

namespace specreds {

struct OverlayId {
  std::uint64_t generation = 0;
  std::uint64_t object = 0;

  bool operator<(const OverlayId& other) const {
    return std::tie(generation, object) < std::tie(other.generation, other.object);
  }
};

struct OverlayRange {
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
  ceph::bufferlist data;
};

/// For tasks only. `done` runs as a later task, and outputs must live until then.
class OverlayStore {
 public:
  OverlayStore(Connection& connection, ImageInfo info, Sequencer& sequencer);

  /// -ENOENT if there is no such overlay.
  void load(OverlayId id, cls::ExtentMap& extents, Done done);
  /// Fills in each range's data, in one request.
  void read(OverlayId id, std::vector<OverlayRange>& ranges, Done done);
  /// All or none of them. `data` has the bytes of each extent of Content::kData in turn. Writes
  /// that are in flight together may land in any order. `stored` is the overlay's map without
  /// those; a wrong one costs time, and does no harm.
  void write(OverlayId id, const cls::ExtentMap& stored, std::vector<cls::Extent> extents,
             ceph::bufferlist data, Done done);
  /// Succeeds if it is already gone.
  void remove(OverlayId id, Done done);

 private:
  struct Write {
    std::vector<cls::Extent> extents;
    ceph::bufferlist data;
    Done done;
    int attempts = 0;
  };
  /// One overlay's writes without the class. Each expects the map that the one before it leaves.
  struct Chain {
    std::optional<ObjectCopy> expected;  // Nothing once that is in doubt, until it is loaded again.
    std::size_t in_flight = 0;           // The load counts too.
    std::vector<Write> waiting;
  };

  template <class Operation>
  void send(OverlayId id, Operation& operation, int flags, Done done);
  void send_to_class(OverlayId id, Write write);
  void send_in_chain(OverlayId id, Chain& chain, Write write);
  /// Sends what waits, or ends the chain.
  void advance_chain(OverlayId id);
  void reload_chain(OverlayId id, Chain& chain);
  void finish_later(Write& write, int result);

  Connection& connection_;
  ImageInfo info_;
  librados::IoCtx pool_;
  Sequencer& sequencer_;
  std::map<OverlayId, Chain> chains_;
};

}  // namespace specreds
