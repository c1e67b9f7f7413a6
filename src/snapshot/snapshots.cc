#include "snapshot/snapshots.h"

#include <fmt/chrono.h>

#include "base/error.h"
#include "base/text.h"
#include "ceph/fence.h"
#include "ceph/notes.h"
#include "ceph/rbd_class.h"
#include "commit/write_log.h"
#include "disk/store/tracker.h"

namespace specreds {
namespace {

/// Longer than a write log may take to be applied.
constexpr std::uint64_t kHolderMilliseconds = 25'000;

}  // namespace

std::string snapshot_name_for_now(std::string_view prefix) {
  return fmt::format("{}{:%Y%m%d-%H%M%S}", prefix, fmt::gmtime(std::time(nullptr)));
}

bool Snapshot::is_scheduled() const {
  auto shape_of = [](std::string text) {
    std::replace_if(text.begin(), text.end(), [](char c) { return c >= '0' && c <= '9'; }, '0');
    return text;
  };
  return shape_of(name) == shape_of(snapshot_name_for_now(kScheduledPrefix));
}

Snapshots::Snapshots(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec,
                     const std::string& id)
    : connection_(std::move(rados), spec), info_(describe(connection_, id)) {}

std::vector<Snapshot> Snapshots::list() {
  librbd::Image image;
  connection_.open_image(image, true, info_.id);
  std::vector<librbd::snap_info_t> all;
  check(image.snap_list(all), "cannot list the snapshots of {}", info_.spec.str());
  std::vector<Snapshot> snapshots;
  for (const librbd::snap_info_t& one : all) {
    librbd::snap_namespace_type_t kind{};
    timespec time{};
    if (image.snap_get_namespace_type(one.id, &kind) == 0 && kind == RBD_SNAP_NAMESPACE_TYPE_USER &&
        image.snap_get_timestamp(one.id, &time) == 0) {
      snapshots.push_back({one.id, one.name, one.size, time.tv_sec});
    }
  }
  std::sort(snapshots.begin(), snapshots.end(),
            [](const Snapshot& a, const Snapshot& b) { return a.id < b.id; });
  return snapshots;
}

std::optional<Snapshot> Snapshots::find(const std::string& name) {
  for (const Snapshot& snapshot : list()) {
    if (snapshot.name == name) return snapshot;
  }
  return std::nullopt;
}

Snapshot Snapshots::get(const std::string& name) {
  if (const auto found = find(name)) return *found;
  fail(ENOENT, "{} has no snapshot '{}'; see: specreds snapshot list", info_.spec.str(),
       one_line(name));
}

std::string Snapshots::try_to_create(const std::string& name, Lock lock) {
  require_finished(connection_, info_);
  return try_to_change(Change::kCreate, name, lock);
}

std::string Snapshots::try_to_remove(const std::string& name, Lock lock) {
  if (!find(name)) return "";
  if (const std::string reason = reason_to_keep(name); !reason.empty())
    fail(EBUSY, "the snapshot {} of {} {}", one_line(name), info_.spec.str(), reason);
  return try_to_change(Change::kRemove, name, lock);
}

std::string Snapshots::reason_to_keep(const std::string& name) {
  librbd::Image image;
  connection_.open_image(image, true, info_.id);
  bool is_protected = false;
  std::vector<librbd::linked_image_spec_t> clones;
  check(image.snap_is_protected(name.c_str(), &is_protected), "cannot read the snapshot {}", name);
  check(image.snap_set(name.c_str()), "cannot read the snapshot {}", name);
  check(image.list_children3(&clones), "cannot list the clones of the snapshot {}", name);
  // Ceph would let it go with its last clone, whose remover would then take the image's lock.
  if (!clones.empty())
    return fmt::format("has the clone {}/{}", clones[0].pool_name, clones[0].image_name);
  return is_protected ? "is protected; see: rbd snap unprotect" : "";
}

std::string Snapshots::try_to_change(Change change, const std::string& name, Lock lock) {
  const cls::Record record = Tracker(connection_, info_).get();
  if (record.speculation) return "a failover is under way";
  if (!record.unfolded.empty()) return "the last failover is being folded into the image";
  const bool has_lock = describe(connection_, info_.id).has_exclusive_lock();
  std::optional<int> result;
  if (has_lock && record.parent.client.session != 0) result = ask_holder(change, name);
  if (!result && has_lock && lock == Lock::kLeaveAlone) return "the primary's disk does not answer";
  if (!result) result = do_it_here(change, name, record.parent.client.address);
  if (result == 0 || result == (change == Change::kCreate ? -EEXIST : -ENOENT)) return "";
  for (const int passing : {EROFS, EBUSY, EAGAIN, ERESTART, ETIMEDOUT, kFenced}) {
    if (result == -passing) return "its disk says: " + errno_text(passing);
  }
  fail(-*result, "cannot {} the snapshot {} of {}: {}",
       change == Change::kCreate ? "take" : "remove", name, info_.spec.str(), errno_text(-*result));
}

/// This is version 2 of librbd's request, which every release takes, and answers when it is done.
std::optional<int> Snapshots::ask_holder(Change change, const std::string& name) {
  const std::string payload =
      rbd_class::arguments(static_cast<std::uint32_t>(change), name).to_str();
  ceph::bufferlist request = rbd_class::arguments(std::uint8_t{2}, std::uint8_t{1}, payload);
  ceph::bufferlist reply;
  const int sent =
      connection_.pool().notify2(info_.header_object(), request, kHolderMilliseconds, &reply);
  if (sent != -ETIMEDOUT) check(sent, "cannot reach the users of {}", info_.spec.str());
  std::vector<librados::notify_ack_t> acks;
  std::vector<librados::notify_timeout_t> silent;
  if (reply.length() > 0) connection_.pool().decode_notify_response(reply, &acks, &silent);
  for (const librados::notify_ack_t& ack : acks) {
    if (ack.payload_bl.length() == 0) continue;
    std::uint8_t version = 0;
    std::uint8_t oldest_reader = 0;
    std::uint32_t length = 0;
    std::uint32_t result = 0;
    rbd_class::unpack(ack.payload_bl, version, oldest_reader, length, result);
    return static_cast<std::int32_t>(result);
  }
  return std::nullopt;
}

int Snapshots::do_it_here(Change change, const std::string& name, const std::string& parent) {
  const auto log =
      commit::WriteLog(std::make_unique<Connection>(connection_.shared_rados(), info_.spec), info_)
          .header();
  if (change == Change::kCreate && log.in_use && log.tail != log.head &&
      !answers_now(connection_, info_, parent)) {
    fail(EUCLEAN,
         "{0} is not whole without its write log, and no primary is there to apply that; start "
         "the service, or run: specreds tidy {0}",
         info_.spec.str());
  }
  librbd::Image image;
  connection_.open_image(image, false, info_.id);
  return change == Change::kCreate ? image.snap_create(name.c_str())
                                   : image.snap_remove(name.c_str());
}

std::time_t Snapshots::keep_schedule(std::chrono::milliseconds every, std::size_t keep) {
  auto scheduled = [&] {
    auto all = list();
    std::erase_if(all, [](const Snapshot& one) { return !one.is_scheduled(); });
    return all;
  };
  auto require = [](const std::string& obstacle) {
    if (!obstacle.empty()) fail(EAGAIN, "{}", obstacle);
  };
  auto kept = scheduled();
  // One from the future, after a clock has been set back, must not stop the schedule.
  if (kept.empty() ||
      std::chrono::seconds(std::abs(std::time(nullptr) - kept.back().time)) >= every) {
    require(try_to_create(snapshot_name_for_now(kScheduledPrefix), Lock::kLeaveAlone));
    kept = scheduled();
  }
  for (std::size_t i = 0; i + keep < kept.size(); ++i) {
    if (reason_to_keep(kept[i].name).empty())
      require(try_to_remove(kept[i].name, Lock::kLeaveAlone));
  }
  return kept.empty() ? 0 : kept.back().time;
}

}  // namespace specreds
