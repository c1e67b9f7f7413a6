// What a sequence of writes leaves behind: for each byte, the last one that touched it.
#pragma once

#include <map>

#include "replica/batch.h"

namespace specreds::replica {

class WriteSet {
 public:
  void add(const Write& write);
  /// Drops what is left of each write that touches the range, and is no later than `through`.
  void forget(std::uint64_t offset, std::uint64_t end, Mark through);
  /// In order of offset, and cut to the range.
  [[nodiscard]] std::vector<Write> within(std::uint64_t offset, std::uint64_t end) const;
  /// All of it, with neighbours joined into writes of up to kMaxWriteBytes of data.
  [[nodiscard]] std::vector<Write> joined() const;

 private:
  std::map<std::uint64_t, Write> by_end_;  // Disjoint.
};

}  // namespace specreds::replica
