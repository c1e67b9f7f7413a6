#include "site/group_logs.h"

#include "base/error.h"

namespace specreds::site {

GroupLogs::GroupLogs(std::shared_ptr<librados::Rados> rados, std::vector<ImageSpec> images)
    : rados_(std::move(rados)), images_(std::move(images)), logs_(images_.size()) {
  std::sort(images_.begin(), images_.end(),
            [](const ImageSpec& one, const ImageSpec& other) { return one.str() < other.str(); });
  for (const ImageSpec& image : images_) members.push_back({image.str()});
}

void GroupLogs::read_header(std::size_t member) {
  auto& log = logs_[member];
  LogHeader header = log ? log->header() : LogHeader();
  // The name may belong to another image by now.
  if (!header.exists()) {
    log = commit::find_log(rados_, images_[member]);
    if (log) header = log->header();
  }
  // Within one term and stream, a position always has the same batch.
  const LogState& before = members[member].header.state;
  const bool goes_on = header.state.term == before.term && header.state.stream == before.stream;
  std::erase_if(members[member].backlog, [&](const auto& batch) {
    return !goes_on || batch->start < header.tail || batch->end() > header.head;
  });
  members[member].header = std::move(header);
}

void GroupLogs::refresh_headers() {
  for (std::size_t member = members.size(); member-- > 0;) read_header(member);
}

void GroupLogs::refresh() {
  refresh_headers();
  for (std::size_t member = 0; members.size() > 1 && member < members.size(); ++member) {
    if (members[member].header.is_replica()) read_backlog(member);
  }
}

void GroupLogs::read_backlog(std::size_t member) {
  const LogHeader& header = members[member].header;
  BatchList& backlog = members[member].backlog;
  if (!backlog.empty() && backlog.front()->start != header.tail) backlog.clear();
  for (Batch& batch :
       log(member).read(header, backlog.empty() ? header.tail : backlog.back()->end())) {
    backlog.push_back(std::make_shared<Batch>(std::move(batch)));
  }
}

void GroupLogs::perform(const Step& step) {
  if (step.kind == Step::Kind::kRefuse) throw Error(step.code, step.reason);
  LogHeader seen = members[step.member].header;
  if (step.kind == Step::Kind::kSetState) return log(step.member).set_state(seen, step.state);
  log(step.member).rewrite(seen, step.state, step.position, step.position);
}

}  // namespace specreds::site
