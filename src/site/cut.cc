#include "site/cut.h"

#include <algorithm>
#include <utility>

namespace specreds::site {

std::map<std::string, commit::Position> consistent_cut(const std::map<std::string, Backlog>& logs) {
  std::map<std::string, commit::Position> cut;
  std::map<std::string, std::size_t> taken;
  for (const auto& [image, log] : logs) cut[image] = log.tail;
  auto is_met = [&](const commit::Dependency& needed) {
    const auto member = cut.find(needed.image);  // One that has left the group counts for nothing.
    return member == cut.end() || member->second >= needed.position;
  };
  // A batch depends only on batches that were logged before it, so there is no cycle.
  for (bool moved = true; std::exchange(moved, false);) {
    for (const auto& [image, log] : logs) {
      for (auto& next = taken[image]; next < log.batches.size(); ++next, moved = true) {
        const commit::Batch& batch = log.batches[next];
        if (!std::all_of(batch.after.begin(), batch.after.end(), is_met)) break;
        cut[image] = batch.end();
      }
    }
  }
  return cut;
}

}  // namespace specreds::site
