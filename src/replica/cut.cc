#include "replica/cut.h"

#include <utility>

namespace specreds::replica {

std::vector<Position> consistent_cut(const Group& group) {
  std::vector<Position> cut;
  for (const Member& member : group) {
    const LogHeader& log = member.header;
    const bool waits =
        group.size() > 1 && log.is_replica() && !log.state.leaving && !log.state.forced;
    cut.push_back(waits ? log.tail : log.head);
  }
  auto is_met = [&](const Dependency& needed) {
    for (std::size_t i = 0; i < group.size(); ++i) {
      if (group[i].image == needed.image) return cut[i] >= needed.position;
    }
    return true;  // One that has left the group counts for nothing.
  };
  // A batch depends only on batches that were logged before it, so there is no cycle.
  std::vector<std::size_t> taken(group.size());
  for (bool moved = true; std::exchange(moved, false);) {
    for (std::size_t i = 0; i < group.size(); ++i) {
      for (; cut[i] < group[i].header.head; ++taken[i], moved = true) {
        const Batch& batch = *group[i].backlog.at(taken[i]);
        if (!std::all_of(batch.after.begin(), batch.after.end(), is_met)) break;
        cut[i] = batch.end();
      }
    }
  }
  return cut;
}

}  // namespace specreds::replica
