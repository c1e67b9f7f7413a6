#include "site/standby.h"

#include "base/log.h"
#include "commit/replica_image.h"
#include "disk/superposition.h"

namespace specreds::site {
namespace {

/// A busy log is trimmed after each part, so that appends go on while it is applied.
constexpr std::uint64_t kPartBytes = kLogBytes / 4;

/// Whoever has it is an earlier leader, or a primary from when this site was active.
void take_image(Superposition& control) {
  const cls::Record record = control.state();
  if (record.speculation) control.collapse(record.speculation->generation.number, false);
  if (record.parent.client.session != 0) control.collapse(control.super(true), true);
}

void resize(commit::WriteLog& log, Disk& disk, std::uint64_t bytes) {
  librbd::Image image;
  log.connection().open_image(image, false, log.info().id);
  check(image.resize(bytes), "cannot resize {}", log.info().spec.str());
  disk.refresh();
  if (disk.size_bytes() != bytes) fail(EAGAIN, "{} is being resized", log.info().spec.str());
}

}  // namespace

bool Standby::tend(GroupLogs& logs) {
  if (open_writers(logs)) return true;  // Only what is read after the last writer's end counts.
  const Step step = tending_.next(logs.members, Clock::now());
  if (step.kind == Step::Kind::kDone) return false;
  if (step.kind == Step::Kind::kApply) {
    apply(logs, step.member, step.position);
  } else if (step.kind == Step::Kind::kRollBack) {
    roll_back(logs, step);
  } else if (step.kind == Step::Kind::kSetState && step.state.role == SiteRole::kActive) {
    writers_.erase(logs.log(step.member).info().id);
    logs.perform(step);
    log::info(logs.spec(step.member).str(), "this site is active now, in term {}", step.state.term);
  } else {
    logs.perform(step);
  }
  return true;
}

bool Standby::open_writers(GroupLogs& logs) {
  std::map<std::string, std::size_t> wanted;
  for (std::size_t member = 0; member < logs.members.size(); ++member) {
    if (needs_writer(logs.members[member])) wanted[logs.log(member).info().id] = member;
  }
  for (auto writer = writers_.begin(); writer != writers_.end();) {
    const bool keep =
        writer->second.disk().phase() != DiskPhase::kLost && wanted.erase(writer->first) > 0;
    writer = keep ? std::next(writer) : writers_.erase(writer);
  }
  for (const auto& [id, member] : wanted) {
    Superposition control(disks_, logs.spec(member), control_, id);
    take_image(control);
    writers_.try_emplace(id, disks_, logs.spec(member), DiskOptions{.image_id = id});
  }
  return !wanted.empty();
}

void Standby::apply(GroupLogs& logs, std::size_t member, Position through) {
  logs.read_backlog(member);
  commit::WriteLog& log = logs.log(member);
  commit::ImageWriter& writer = writers_.at(log.info().id);
  const BatchList& backlog = logs.members[member].backlog;
  LogHeader seen = logs.members[member].header;
  for (auto first = backlog.begin(); seen.tail < through;) {
    const std::uint64_t size = (*first)->image_bytes;
    const auto end = std::find_if(first + 1, backlog.end(), [&](auto& one) {
      return one->image_bytes != size || one->end() > std::min(through, seen.tail + kPartBytes);
    });
    if (writer.disk().size_bytes() != size) resize(log, writer.disk(), size);
    const BatchList part(std::exchange(first, end), end);
    writer.apply(part, commit::ImageWriter::Copies::kApply);
    log.trim(seen, part.back()->end());
  }
}

void Standby::roll_back(GroupLogs& logs, const Step& step) {
  commit::WriteLog& log = logs.log(step.member);
  writers_.erase(log.info().id);
  const std::uint64_t snapshot = commit::go_back_to_last_whole(log, step.state.snapshot);
  logs.perform(step);
  commit::drop_last_whole(log, snapshot);
}

}  // namespace specreds::site
