#include "commit/members.h"

#include "base/error.h"
#include "commit/in_flight.h"

namespace specreds::commit {

WriteLog* Members::find(std::size_t member) {
  Found& found = found_[member];
  if (found.log != nullptr && !found.in_doubt) return found.log;
  auto log = find_log(rados_, images_[member]);
  found.in_doubt = !log;
  if (!log) return nullptr;
  if (found.log == nullptr || found.log->info().id != log->info().id) {
    found.log = &logs_.emplace_back(std::move(*log));
  }
  return found.log;
}

std::vector<Dependency> Members::heads() {
  std::vector<LogHeader> headers(size());
  InFlight reads;
  for (std::size_t member = 0; member < size(); ++member) {
    WriteLog* log = find(member);
    if (log == nullptr) continue;
    log->header([&seen = headers[member], done = reads.add()](int result, const LogHeader& header) {
      seen = header;
      done(result);
    });
  }
  check(reads.wait_for_fewer_than(1), "cannot read the logs of the group");
  std::vector<Dependency> heads;
  for (std::size_t member = 0; member < size(); ++member) {
    LogHeader& header = headers[member];
    if (!header.exists() && !found_[member].in_doubt) {
      doubt(member);
      if (WriteLog* log = find(member)) header = log->header();
    }
    // A log with no other site starts afresh when it has ended, so its positions mean nothing.
    heads.push_back({images_[member].str(), header.is_paired() ? header.head : 0});
  }
  return heads;
}

}  // namespace specreds::commit
