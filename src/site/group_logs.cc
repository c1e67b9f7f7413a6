#include "site/group_logs.h"

#include <algorithm>

namespace specreds::site {

using commit::SiteRole;

GroupLogs::GroupLogs(std::shared_ptr<librados::Rados> rados, const std::vector<ImageSpec>& images)
    : rados_(std::move(rados)) {
  for (const ImageSpec& image : images) members.push_back({image});
}

void GroupLogs::refresh() {
  for (Member& member : members) {
    if (member.log) member.header = member.log->header();
    // The name may belong to another image by now.
    if (member.header.exists()) continue;
    member.log = commit::find_log(rados_, member.spec);
    if (member.log) member.header = member.log->header();
  }
}

bool GroupLogs::any_is(SiteRole role) const {
  return std::any_of(members.begin(), members.end(), [&](auto& one) { return one.is(role); });
}

std::map<std::string, Backlog> GroupLogs::backlogs() {
  std::map<std::string, Backlog> logs;
  for (Member& member : members) {
    const commit::LogHeader& header = member.header;
    Backlog& backlog = logs[member.spec.str()] = {header.head};
    if (member.is(SiteRole::kStandby) || member.is(SiteRole::kPromoting)) {
      backlog = {header.tail, member.log->read(header, header.tail)};
    }
  }
  return logs;
}

void GroupLogs::begin_promotion() {
  for (Member& member : members) {
    if (!member.is(SiteRole::kStandby)) continue;
    commit::LogState state = member.header.state;
    state.role = SiteRole::kPromoting;
    ++state.term;
    member.log->set_state(member.header, state);
  }
  refresh();  // The heads are final now.
}

}  // namespace specreds::site
