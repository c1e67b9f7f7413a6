// Asynchronous operations on single overlay objects, on one connection.
#pragma once

#include <memory>
#include <vector>

#include "cls_specreds/extent_map.h"
#include "disk/connection.h"
#include "disk/sequencer.h"

namespace specreds {

struct OverlayId {
  std::uint64_t generation = 0;
  std::uint64_t object = 0;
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
  /// All or none of them. `data` has the bytes of each extent of Content::kData in turn.
  void write(OverlayId id, const std::vector<cls::Extent>& extents, const ceph::bufferlist& data,
             Done done);
  /// Succeeds if it is already gone.
  void remove(OverlayId id, Done done);

 private:
  template <class Operation>
  void send(OverlayId id, Operation& operation, int flags, Done done);

  ImageInfo info_;
  librados::IoCtx pool_;
  Sequencer& sequencer_;
};

}  // namespace specreds
