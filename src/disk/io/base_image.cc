#include "disk/io/base_image.h"

#include <algorithm>

#include "base/error.h"
#include "base/log.h"
#include "base/thread.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "ceph/operate.h"
#include "disk/io/full_pool.h"
#include "disk/store/overlay_names.h"

namespace specreds {
namespace {

using Completion = librbd::RBD::AioCompletion;

/// Long enough for librbd to renew a watch that broke.
constexpr auto kNotificationLimit = 30s;
/// How long librbd waits for watchers to answer.
constexpr std::uint64_t kLibrbdNotifyMilliseconds = 5000;

struct Call {
  Sequencer& sequencer;
  Done done;
  std::uint32_t length = 0;
  char* target = nullptr;  // For a read.
  ceph::bufferlist data;
};

void finish(Call* call, ssize_t result) {
  if (result == -EROFS) result = -kNeedsMending;  // The lock was turned on, or was lost.
  if (result >= 0 && call->target != nullptr) {
    if (call->data.length() == call->length) {
      call->data.begin().copy(call->length, call->target);
    } else {
      result = -EIO;
    }
  }
  call->sequencer.run([call, code = static_cast<int>(std::min<ssize_t>(result, 0))] {
    std::unique_ptr<Call>(call)->done(code);
  });
}

void on_complete(librbd::completion_t handle, void* argument) {
  auto* completion = static_cast<Completion*>(handle);
  const ssize_t result = completion->get_return_value();
  completion->release();
  finish(static_cast<Call*>(argument), result);
}

template <class Send>
void start(Call call, Send send) {
  auto* pending = new Call(std::move(call));
  auto* completion = new Completion(pending, on_complete);
  if (const int result = send(*pending, completion); result < 0) {
    completion->release();
    finish(pending, result);
  }
}

}  // namespace

BaseImage::BaseImage(Connection& connection, const DiskOptions& options, Sequencer& sequencer,
                     std::function<void()> on_change)
    : connection_(connection),
      sequencer_(sequencer),
      on_change_(std::move(on_change)),
      info_(describe(connection, options.image_id)),
      data_pool_(connection.data_pool(info_)),
      pool_is_full_(options.folds_in_full_pool),
      header_at_open_(header_summary(connection, info_)),
      has_object_map_(info_.has_object_map()) {
  if (pool_is_full_) {
    // Requests that take no more space then get through, librbd's too.
    connection.pool().set_pool_full_try();
    data_pool_.set_pool_full_try();
  }
  connection.open_image(image_, false, info_.id);
  // After the open, so that librbd has read no setting that this does not see.
  require_supported(connection, info_);
  check(image_.update_watch(this, &update_watch_), "cannot watch {}", info_.spec.str());
}

BaseImage::~BaseImage() {
  close();
}

void BaseImage::close() {
  if (!std::exchange(open_, false)) return;
  stop_listening();
  if (took_lock_) finish_requests_of_others();
  image_.close();      // It fails if fenced. Nothing is cached, so nothing is lost.
  handle_unquiesce();  // Word of the snapshot's end can no longer come.
}

void BaseImage::abandon() {
  stop_listening();
  const MutexLock lock(quiescing_mutex_);
  if (const auto after = std::exchange(snapshots_.after, nullptr)) after();
}

void BaseImage::stop_listening() {
  // The watch for snapshots stays until the image is closed, and refuses them. librbd's
  // quiesce_unwatch() never returns if a snapshot is waiting for its answer.
  MutexLock lock(quiescing_mutex_);
  if (std::exchange(refuses_snapshots_, true)) return;
  auto last = std::move(quiescing_);
  lock.unlock();
  image_.update_unwatch(update_watch_);
  if (last.valid()) last.wait();
}

/// The lock's holder resizes the image and takes or removes snapshots for other clients. It then
/// notifies every watcher, and librbd aborts the process if the image is closed before they answer.
/// Releasing the lock ends such requests, and a later notification is answered after theirs.
void BaseImage::finish_requests_of_others() {
  bool is_owner = false;
  if (image_.is_exclusive_lock_owner(&is_owner) < 0) return;  // Nor can a notification be sent.
  if (is_owner) image_.lock_release();
  ceph::bufferlist empty;
  connection_.pool().notify2(info_.header_object(), empty, kLibrbdNotifyMilliseconds, nullptr);
}

void BaseImage::watch_snapshots(SnapshotHooks hooks) {
  snapshots_ = std::move(hooks);
  check(image_.quiesce_watch(this, &snapshot_watch_), "cannot watch {}", info_.spec.str());
}

void BaseImage::handle_quiesce() {
  const MutexLock lock(quiescing_mutex_);
  if (refuses_snapshots_) return image_.quiesce_complete(snapshot_watch_, -EBUSY);
  // librbd calls this on a thread that the hook's own I/O needs.
  quiescing_ = in_parallel("quiesce", [this] {
    image_.quiesce_complete(snapshot_watch_, snapshots_.before() ? 0 : -EBUSY);
  });
}

void BaseImage::handle_unquiesce() {
  const MutexLock lock(quiescing_mutex_);
  if (snapshots_.after) snapshots_.after();
}

std::uint64_t BaseImage::current_size_bytes() {
  if (!open_) fail(EBADF, "{} is closed", info_.spec.str());
  std::uint64_t size = 0;
  check(image_.size(&size), "cannot read the size of {}", info_.spec.str());
  return size;
}

void BaseImage::catch_up() {
  if (header_summary(connection_, info_) != header_at_open_) reread_header();
}

void BaseImage::reread_header() {
  const std::uint64_t before = header_changes_;
  const bool heard = wait_until(kNotificationLimit, [&] {
    announce_header_change(connection_, info_);
    return header_changes_ != before;
  });
  if (!heard) fail(ETIMEDOUT, "the watch on {} does not work", info_.spec.str());
  current_features();
}

std::uint64_t BaseImage::current_features() {
  if (!open_) fail(EBADF, "{} is closed", info_.spec.str());
  const std::uint64_t changes = header_changes_;
  std::uint64_t features = 0;
  check(image_.features(&features), "cannot read the features of {}", info_.spec.str());
  has_object_map_ = (features & RBD_FEATURE_OBJECT_MAP) != 0;
  changes_before_features_ = changes;
  return features;
}

bool BaseImage::may_have_object_map() const {
  return changes_before_features_ != header_changes_ || has_object_map_;
}

void BaseImage::take_lock(const std::vector<std::string>& fenced) {
  const std::uint64_t changes = header_changes_;
  if ((current_features() & RBD_FEATURE_EXCLUSIVE_LOCK) != 0) {
    const auto holder = lock_holder(connection_, info_);
    if (holder && std::find(fenced.begin(), fenced.end(), holder->address) != fenced.end()) {
      // librbd would break it too, but only after another round with Ceph's monitors.
      const int broken = connection_.pool().break_lock(info_.header_object(), "rbd_lock",
                                                       holder->client, holder->cookie);
      if (broken != -ENOENT) check(broken, "cannot break the old lock of {}", info_.spec.str());
    }
    if (!holder || holder->address != connection_.address()) {
      // First, because librbd goes by the map from the moment that it has the lock.
      auto map = map_that_librbd_trusts();
      sequencer_.call([&] { trusted_ = std::move(map); });
    }
    acquire_lock();
  }
  changes_before_lock_ = changes;
}

void BaseImage::keep_lock() {
  if (changes_before_lock_ != header_changes_) take_lock({});
}

void BaseImage::acquire_lock() {
  const int result = image_.lock_acquire(RBD_LOCK_MODE_EXCLUSIVE);
  took_lock_ |= result == 0;
  if (result == 0 || (current_features() & RBD_FEATURE_EXCLUSIVE_LOCK) == 0) return;
  const auto holder = lock_holder(connection_, info_);
  if (result == -EROFS || result == -EBUSY) {
    fail(EBUSY, "{} is locked by another client, {}", info_.spec.str(),
         holder ? holder->address : "which came just now");
  }
  // The header has just answered. librbd also says this of a lock that is being turned off.
  check(result == -kFenced ? -EAGAIN : result, "cannot lock {}", info_.spec.str());
}

std::optional<ObjectMap> BaseImage::map_that_librbd_trusts() {
  if ((current_features() & RBD_FEATURE_OBJECT_MAP) == 0) return std::nullopt;
  std::uint64_t flags = 0;
  check(image_.get_flags(&flags), "cannot read the flags of {}", info_.spec.str());
  if ((flags & RBD_FLAG_OBJECT_MAP_INVALID) != 0) return std::nullopt;
  return ObjectMap::load(connection_, info_);
}

void BaseImage::mend() {
  if (!suspects_.empty()) check_suspects();
  while (!room_wanted_.empty()) {
    const auto [object, end] = *room_wanted_.begin();
    force_room(connection_, image_, info_, object, end);
    room_made_[object] = end;
    room_wanted_.erase(object);
  }
}

/// librbd may have added them since the map was loaded, as in a flatten. It lists an object before
/// it creates it, so one that is still missing proves the map wrong.
void BaseImage::check_suspects() {
  auto map = map_that_librbd_trusts();
  const auto end = boost::icl::elements_end(suspects_);
  const auto missing =
      std::find_if(boost::icl::elements_begin(suspects_), end,
                   [&](std::uint64_t object) { return map && !map->lists(object); });
  if (missing != end) {
    log::warning(info_.spec.str(),
                 "its object map does not list {}, so it is now marked invalid; run: rbd "
                 "object-map rebuild {}",
                 data_object_name(info_, *missing), info_.spec.str());
    invalidate_object_map(connection_, info_);
    reread_header();
    map.reset();
  }
  trusted_ = std::move(map);
  suspects_.clear();
}

bool BaseImage::is_trusted(std::uint64_t offset) const {
  return !trusted_ || trusted_->lists(info_.geometry.span_of_image(offset, 1).object);
}

/// With the lock, librbd takes an object that the map does not list for a hole. Without it, as in a
/// child or an export, it reads the object. For all to agree, the objects decide.
void BaseImage::verify(std::uint64_t offset, Done done, std::function<void(Done)> retry) {
  const std::uint64_t object = info_.geometry.span_of_image(offset, 1).object;
  librados::ObjectReadOperation operation;
  operation.assert_exists();
  operate(data_pool_, data_object_name(info_, object), operation, 0, sequencer_,
          [=, this, done = std::move(done), retry = std::move(retry)](int result) {
            if (result == -ENOENT && trusted_) trusted_->add(object);
            if (is_trusted(offset)) return retry(done);
            if (result < 0) return done(result);
            suspects_.add(object);
            done(-kNeedsMending);
          });
}

void BaseImage::make_room(std::uint64_t object, std::uint32_t end, Done done) {
  if (!pool_is_full_ || end == 0) return done(0);
  // It serves for one attempt, which may shorten the object again.
  if (const auto made = room_made_.extract(object); made && made.mapped() >= end) return done(0);
  room_wanted_[object] = end;
  done(-kNeedsMending);
}

void BaseImage::read(std::uint64_t offset, std::uint32_t length, char* target, Done done) {
  if (!is_trusted(offset)) {
    return verify(offset, std::move(done),
                  [=, this](Done next) { read(offset, length, target, std::move(next)); });
  }
  start({sequencer_, std::move(done), length, target}, [&](Call& call, Completion* completion) {
    return image_.aio_read(offset, length, call.data, completion);
  });
}

/// When a fence bounces its update of the object map, librbd tries to mark the map invalid in the
/// header, and writes the data even if that bounces too. An OSD that has not heard of the fence
/// would take the write, and the next holder of the lock would read it as a hole. So the first
/// write to each object counts only once the header has answered after it.
Done BaseImage::confirming_object_map(std::uint64_t offset, bool may_remove, Done done) {
  if (!may_have_object_map()) return done;
  const std::uint64_t object = info_.geometry.span_of_image(offset, 1).object;
  const std::uint64_t changes = header_changes_;
  if (std::exchange(changes_before_in_object_map_, changes) != changes) {
    in_object_map_.clear();  // A snapshot resets the map.
  }
  if (may_remove) in_object_map_.subtract(object);
  if (boost::icl::contains(in_object_map_, object)) return done;
  return [this, object, may_remove, done = std::move(done)](int written) {
    if (written < 0) return done(written);
    librados::ObjectReadOperation operation;
    operation.assert_exists();
    operate(connection_.pool(), info_.header_object(), operation, 0, sequencer_,
            [=, this](int result) {
              if (result == 0 && !may_remove) in_object_map_.add(object);
              done(result);
            });
  };
}

void BaseImage::write(std::uint64_t offset, ceph::bufferlist data, Done done) {
  if (!is_trusted(offset)) {
    return verify(offset, std::move(done),
                  [=, this](Done next) { write(offset, data, std::move(next)); });
  }
  start({sequencer_, confirming_object_map(offset, false, std::move(done))},
        [&](Call& /*call*/, Completion* completion) {
          return image_.aio_write(offset, data.length(), data, completion);
        });
}

/// librbd has no such call. The first part goes through it, so that the object exists, has its
/// parent's data, is in the object map, and is preserved for every snapshot. Nothing is then left
/// for librbd to do, and the others share one request.
void BaseImage::write_scattered(std::vector<Part> parts, Done done) {
  const Part first = std::move(parts.back());
  parts.pop_back();
  write(first.span.image_offset, first.data,
        [this, rest = std::move(parts), done = std::move(done)](int result) {
          if (result < 0 || rest.empty()) return done(result);
          librados::ObjectWriteOperation operation;
          operation.assert_exists();
          for (const Part& part : rest) operation.write(part.span.offset, part.data);
          operate(data_pool_, data_object_name(info_, rest.front().span.object), operation, 0,
                  sequencer_, done);
        });
}

void BaseImage::zero(std::uint64_t offset, std::uint32_t length, Done done) {
  if (!is_trusted(offset)) {
    return verify(offset, std::move(done),
                  [=, this](Done next) { zero(offset, length, std::move(next)); });
  }
  auto send = [=, this] {
    start({sequencer_, confirming_object_map(offset, true, done)},
          [&](Call& /*call*/, Completion* completion) {
            return image_.aio_write_zeroes(offset, length, completion, 0, 0);
          });
  };
  const Span span = info_.geometry.span_of_image(offset, length);
  if (!may_have_object_map() || span.offset == 0) return send();
  // Past an object's end, the OSD changes nothing, yet librbd marks the object as changed since the
  // last snapshot. `rbd object-map check` would then call the map invalid.
  auto size = std::make_shared<std::uint64_t>();
  librados::ObjectReadOperation operation;
  operation.stat(size.get(), nullptr, nullptr);
  operate(data_pool_, data_object_name(info_, span.object), operation, 0, sequencer_,
          [=](int result) {
            if (result == -ENOENT || (result == 0 && *size > span.offset)) return send();
            done(result);
          });
}

}  // namespace specreds
