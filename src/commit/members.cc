#include "commit/members.h"

#include "base/error.h"
#include "commit/in_flight.h"

namespace specreds::commit {

WriteLog* Members::find(std::size_t member) {
  if (!logs_[member]) logs_[member] = find_log(rados_, images_[member]);
  return logs_[member] ? &*logs_[member] : nullptr;
}

std::vector<Dependency> Members::heads() {
  std::vector<Dependency> heads(size());
  InFlight reads;
  for (std::size_t member = 0; member < size(); ++member) {
    heads[member].image = images_[member].str();
    WriteLog* log = find(member);
    if (log == nullptr) continue;
    log->header([&head = heads[member], done = reads.add()](int result, const LogHeader& header) {
      // A log with no other site starts afresh when it has ended, so its positions mean nothing.
      head.position = header.is_paired() ? header.head : 0;
      done(result);
    });
  }
  check(reads.wait_for_fewer_than(1), "cannot read the logs of the group");
  return heads;
}

}  // namespace specreds::commit
