#include "site/standby.h"

#include "base/log.h"
#include "disk/superposition.h"
#include "site/promotion.h"

namespace specreds::site {
namespace {

using commit::SiteRole;

constexpr auto kRoundInterval = 1s;
constexpr std::uint64_t kEagerBytes = 4U << 20;

bool is_replica(const GroupLogs::Member& member) {
  return member.is(SiteRole::kStandby) || member.is(SiteRole::kPromoting);
}

/// Until the other site is promoted, a switchover may need what a deposed site's log has.
bool is_left_over(const GroupLogs::Member& member) {
  return member.is(SiteRole::kDeposed) && member.superseded;
}

bool needs_writer(const GroupLogs::Member& member) {
  return is_replica(member) || is_left_over(member);
}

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

void Standby::tend(GroupLogs& logs) {
  if (open_writers(logs)) logs.refresh();  // Only what is read after the last writer's end counts.
  if (logs.any_is(SiteRole::kPromoting)) return activate(logs);
  bool due = false;
  for (auto& member : logs.members) {
    // So that the image is whole, and worth a snapshot before the other site copies over it.
    if (is_left_over(member)) {
      apply(member, member.log->read(member.header, member.header.tail), member.header.head);
    }
    const std::uint64_t waiting = is_replica(member) ? member.header.head - member.header.tail : 0;
    due |= waiting >= (Clock::now() >= next_round_ ? 1 : kEagerBytes);
  }
  if (!due) return;
  apply(logs);
  next_round_ = Clock::now() + kRoundInterval;
}

bool Standby::open_writers(GroupLogs& logs) {
  std::set<std::string> wanted;
  for (const auto& member : logs.members) {
    if (needs_writer(member)) wanted.insert(member.log->info().id);
  }
  for (auto writer = writers_.begin(); writer != writers_.end();) {
    const bool keep =
        wanted.erase(writer->first) > 0 && writer->second.disk().phase() != DiskPhase::kLost;
    writer = keep ? std::next(writer) : writers_.erase(writer);
  }
  bool opened = false;
  for (const auto& member : logs.members) {
    if (!needs_writer(member) || writers_.contains(member.log->info().id)) continue;
    const std::string& id = member.log->info().id;
    Superposition control(disks_, member.spec, control_, id);
    take_image(control);
    writers_.try_emplace(id, disks_, member.spec, DiskOptions{.image_id = id});
    opened = true;
  }
  return opened;
}

void Standby::apply(GroupLogs& logs) {
  auto backlogs = logs.backlogs();
  const auto cut = consistent_cut(backlogs);
  for (auto& member : logs.members) {
    apply(member, std::move(backlogs[member.spec.str()].batches), cut.at(member.spec.str()));
  }
}

void Standby::apply(GroupLogs::Member& member, std::vector<commit::Batch> backlog,
                    commit::Position through) {
  commit::BatchList batches;
  for (commit::Batch& batch : backlog) {
    if (batch.end() > through) break;
    batches.push_back(std::make_shared<commit::Batch>(std::move(batch)));
  }
  if (batches.empty()) return;
  const auto writer = writers_.find(member.log->info().id);
  if (writer == writers_.end()) fail(EAGAIN, "{} is not open yet", member.spec.str());
  for (auto first = batches.begin(); first != batches.end();) {
    const std::uint64_t size = (*first)->image_bytes;
    const auto end =
        std::find_if(first, batches.end(), [&](auto& one) { return one->image_bytes != size; });
    Disk& disk = writer->second.disk();
    if (disk.size_bytes() != size) resize(*member.log, disk, size);
    writer->second.apply({std::exchange(first, end), end}, commit::ImageWriter::Copies::kApply);
  }
  member.log->trim(member.header, batches.back()->end());
}

/// Each step is done for all members before the next, so that a repeat finds the same cut.
void Standby::activate(GroupLogs& logs) {
  logs.begin_promotion();
  require_promotable(logs);
  apply(logs);
  for (auto& [spec, log, header, superseded] : logs.members) {
    if (header.state.role == SiteRole::kPromoting && header.head != header.tail) {
      log->rewrite(header, header.state, header.tail, header.tail);
    }
  }
  writers_.clear();
  for (auto& [spec, log, header, superseded] : logs.members) {
    if (header.state.role != SiteRole::kPromoting) continue;
    commit::LogState state = header.state;
    state.role = SiteRole::kActive;
    state.protection = commit::Protection::kAlone;
    state.whole_from.reset();
    log->set_state(header, state);
    log::info(spec.str(), "this site is active now, in term {}", state.term);
  }
}

}  // namespace specreds::site
