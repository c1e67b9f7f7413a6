// Finding and deleting all the overlays of a generation. These calls block.
#pragma once

#include <vector>

#include "ceph/connection.h"
#include "cls_specreds/record.h"
#include "disk/store/object_set.h"

namespace specreds {

/// The content of an index object.
struct OverlayIndex {
  static constexpr std::uint8_t kVersion = 1;
  struct Range {
    std::uint64_t first = 0;
    std::uint64_t end = 0;
    static void fields(auto& self, auto& visit) { visit(self.first, self.end); }
  };
  std::vector<Range> ranges;
  static void fields(auto& self, auto& visit) { visit(self.ranges); }
};

/// Every object that may have an overlay in this generation. Without an index, that is all of them.
ObjectSet candidates_of(Connection& connection, const ImageInfo& info,
                        const cls::Generation& generation);

/// False if the set is too scattered to store, which only costs a sweep.
bool write_index(Connection& connection, const ImageInfo& info, std::uint64_t generation,
                 const ObjectSet& objects);
void remove_index(Connection& connection, const ImageInfo& info, std::uint64_t generation);

/// Deletes the overlays and the index, then has the tracker forget the generation.
/// Its child must be closed or fenced.
void delete_discarded(Connection& connection, const ImageInfo& info, std::uint64_t generation,
                      const ObjectSet& candidates);

}  // namespace specreds
