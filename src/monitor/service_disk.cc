#include "monitor/service_disk.h"

#include "base/error.h"
#include "ceph/fence.h"
#include "ceph/notes.h"
#include "ceph/write_check.h"
#include "disk/superposition.h"
#include "monitor/records.h"

namespace specreds {
namespace {

constexpr auto kPromptWrite = 2s;

failover::DiskView view_of(const cls::Record& record) {
  const auto& speculation = record.speculation;
  return {.open_generation = speculation ? speculation->generation.number : 0,
          .dirty = speculation && speculation->dirty,
          .last_promoted = record.last_promoted,
          .has_parent = record.parent.client.session != 0,
          .has_discarded = !record.discarded.empty(),
          .folding = !record.unfolded.empty()};
}

bool collapse(Superposition& disk, std::uint64_t generation, bool promote) {
  try {
    return disk.collapse(generation, promote) == Outcome::kPromoted;
  } catch (const Error& error) {
    // Someone has evicted the backup from the child, so it can never be promoted.
    if (error.code() == EINPROGRESS && promote) return collapse(disk, generation, false);
    // Either way, that generation's child does not have the disk.
    if (error.code() == ESTALE || disk.state().last_generation < generation) return false;
    throw;
  }
}

}  // namespace

void ServiceDisk::refuse_deleted(const std::string& id) const {
  fail(ENOENT,
       "the image that it served (id {0}) is deleted or in the trash; restore it, or to serve the "
       "one that is now called {1}, run: specreds accept-disk {2}",
       id, service_.disk.str(), service_.name);
}

std::shared_ptr<Superposition> ServiceDisk::open(const std::string& id) {
  std::string wanted = id;
  if (wanted.empty()) {
    Connection connection(rados_, service_.disk);
    wanted = find_id(connection);
  }
  if (const MutexLock lock(mutex_); opened_ && opened_->info().id == wanted) return opened_;
  auto opened = std::make_shared<Superposition>(cluster_, service_.disk, rados_, wanted);
  const MutexLock lock(mutex_);
  naming_problem_.clear();
  return opened_ = std::move(opened);
}

void ServiceDisk::perform(failover::Result& result) {
  using failover::Verb;
  const failover::Action& action = result.action;
  try {
    const auto image = open(action.disk_id);
    if (action.verb == Verb::kSuper) result.generation = image->begin(action.is_final);
    if (action.verb == Verb::kSeal) image->seal(action.instance.generation);
    if (action.verb == Verb::kCleanUp) image->clean_up();
    if (action.verb == Verb::kPromote || action.verb == Verb::kAbort) {
      result.promoted = collapse(*image, action.instance.generation, action.verb == Verb::kPromote);
    }
    result.disk = view_of(image->state());
    result.disk.id = image->info().id;
  } catch (const Error& error) {
    if (error.code() == ENOENT) (void)current_spec(action.disk_id);  // It may know the cause.
    throw;
  }
  std::optional<std::string> fresh;
  if (action.verb == Verb::kInspect) fresh = naming_problem(action.disk_id);
  const MutexLock lock(mutex_);
  result.disk.misnamed = naming_problem_ = fresh.value_or(naming_problem_);
}

ImageSpec ServiceDisk::current_spec(const std::string& id) const {
  ImageSpec spec = service_.disk;
  if (id.empty()) return spec;
  Connection connection(rados_, spec);
  spec.name = find_name(connection, id);
  if (spec.name.empty()) refuse_deleted(id);
  return spec;
}

std::string ServiceDisk::naming_problem(const std::string& id) const {
  if (id.empty()) return "";
  Connection connection(rados_, service_.disk);
  const std::string named = find_id(connection);
  if (named == id) return "";
  const std::string renamed =
      fmt::format("its image was renamed to {}, and it stays on that one", current_spec(id).str());
  if (named.empty()) return renamed + "; give it its name back";
  return fmt::format(
      "{}; to serve the one that is now called {} instead, run: specreds accept-disk {}", renamed,
      service_.disk.str(), service_.name);
}

void ServiceDisk::require_whole(const std::string& id) {
  Connection connection(rados_, service_.disk);
  require_finished(connection, open(id)->info());
}

void ServiceDisk::require_writes(const std::string& id) {
  const ImageInfo info = open(id)->info();
  Connection connection(rados_, service_.disk);
  if (!takes_writes(connection, info, kPromptWrite)) {
    fail(ETIMEDOUT,
         "Ceph does not take writes: the pool is full, or its OSDs are down or slow; a failover "
         "would not help");
  }
}

bool ServiceDisk::parent_answers(const std::string& id) {
  const auto image = open(id);
  Connection connection(rados_, service_.disk);
  return answers_now(connection, image->info(), image->state().parent.client.address);
}

Snapshots::Lock lock_for_snapshots(Store& store, const std::string& service) {
  const failover::Placement placement = records::read_placement(store, service);
  const bool is_safe = !placement.backup && (placement.paused || !placement.proven);
  return is_safe ? Snapshots::Lock::kMayTake : Snapshots::Lock::kLeaveAlone;
}

}  // namespace specreds
