#include "snapshot/restore.h"

#include "base/error.h"
#include "base/output.h"
#include "base/wait.h"
#include "ceph/notes.h"
#include "commit/backing.h"
#include "disk/superposition.h"

namespace specreds {
namespace {

class ShownProgress : public librbd::ProgressContext {
 public:
  explicit ShownProgress(ProgressBar& bar) : bar_(bar) {}
  int update_progress(std::uint64_t done, std::uint64_t total) override {
    bar_.update(done, total);
    return 0;
  }

 private:
  ProgressBar& bar_;
};

/// Leaves all that was written in the image itself. Opening a parent fences a writer that died, and
/// applies and ends the write log. With a new log, a second site gets a new copy.
void settle_image(const Restore& restore, Superposition& disk) {
  for (const auto deadline = Clock::now() + restore.limit;; std::this_thread::sleep_for(100ms)) {
    try {
      open_backing(restore.cluster, restore.disk, {.image_id = disk.info().id}, {})->close();
      break;
    } catch (const Error& error) {
      if (error.code() != EBUSY || Clock::now() > deadline) throw;
    }
  }
  disk.finish_fold(disk.state().last_promoted, restore.cluster, [](const auto& /*progress*/) {});
}

}  // namespace

std::string restore_snapshot(const Restore& restore) {
  const auto rados = restore.cluster.connect();
  Superposition disk(restore.cluster, restore.disk, rados);
  const ImageInfo& info = disk.info();
  const std::string name = info.spec.str();
  settle_image(restore, disk);

  Connection connection(rados, restore.disk);
  librbd::Image image;
  connection.open_image(image, false, info.id);
  // From here on no parent can be opened, until this ends or dies. Then the note takes over.
  if (info.has_exclusive_lock())
    check(image.lock_acquire(RBD_LOCK_MODE_EXCLUSIVE), "cannot lock {}", name);
  const cls::Record record = disk.state();
  if (record.parent.client.session != 0 || record.speculation || !record.unfolded.empty())
    fail(EBUSY, "something has opened {} again, so it is left as it is", name);

  std::uint64_t id = 0;  // A schedule may have removed it while the service stopped.
  check(image.snap_get_id(restore.snapshot.c_str(), &id), "cannot find the snapshot {}",
        restore.snapshot);
  Json note = read_note(connection, info, kUnfinishedNote);
  if (!note.contains("kept")) {
    std::uint64_t size = 0;
    check(image.size(&size), "cannot read {}", name);
    std::string kept;
    int result = 0;
    (void)wait_until(2s, [&] {  // The name changes each second.
      kept = snapshot_name_for_now("before-restore-");
      return (result = image.snap_create(kept.c_str())) != -EEXIST;
    });
    check(result, "cannot keep the present state of {}", name);
    note = {{"work", "restore"}, {"kept", kept}, {"size_bytes", size}};
  }
  note["command"] = restore.command;
  write_note(connection, info, kUnfinishedNote, note);

  ProgressBar bar("Restoring", true);
  ShownProgress progress(bar);
  check(image.snap_rollback_with_progress(restore.snapshot.c_str(), progress),
        "{} is half restored, and no service starts on it until this is repeated", name);
  // A disk that has grown since stays grown, as its replica does.
  std::uint64_t size = 0;
  check(image.size(&size), "cannot read {}", name);
  if (const std::uint64_t before = note.at("size_bytes"); size < before)
    check(image.resize(before), "cannot resize {}", name);
  write_note(connection, info, kUnfinishedNote, nullptr);
  bar.finish();
  return note.at("kept");
}

}  // namespace specreds
