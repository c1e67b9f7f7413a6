#include "disk/base_image.h"

#include <algorithm>

#include "base/error.h"
#include "disk/fence.h"
#include "disk/operate.h"
#include "disk/overlay_names.h"

namespace specreds {
namespace {

using Completion = librbd::RBD::AioCompletion;

struct Call {
  Sequencer& sequencer;
  Done done;
  std::uint32_t length = 0;
  char* target = nullptr;  // For a read.
  ceph::bufferlist data;
};

void finish(Call* call, ssize_t result) {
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

BaseImage::BaseImage(Connection& connection, const std::string& id, Sequencer& sequencer,
                     std::function<void()> on_change)
    : connection_(connection),
      sequencer_(sequencer),
      on_change_(std::move(on_change)),
      info_(describe(connection, id)),
      data_pool_(connection.data_pool(info_)) {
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
  image_.update_unwatch(update_watch_);
  if (snapshots_.before) {
    image_.quiesce_unwatch(snapshot_watch_);
    quiescing_ = {};
    snapshots_.after();  // Word of the snapshot's end can no longer come.
  }
  image_.close();  // It fails if fenced. Nothing is cached, so nothing is lost.
}

void BaseImage::watch_snapshots(SnapshotHooks hooks) {
  snapshots_ = std::move(hooks);
  check(image_.quiesce_watch(this, &snapshot_watch_), "cannot watch {}", info_.spec.str());
}

void BaseImage::handle_quiesce() {
  // librbd calls this on a thread that the hook's own I/O needs.
  quiescing_ = std::async(std::launch::async, [this] {
    image_.quiesce_complete(snapshot_watch_, snapshots_.before() ? 0 : -EBUSY);
  });
}

std::uint64_t BaseImage::current_size_bytes() {
  if (!open_) fail(EBADF, "{} is closed", info_.spec.str());
  std::uint64_t size = 0;
  check(image_.size(&size), "cannot read the size of {}", info_.spec.str());
  return size;
}

void BaseImage::take_lock(const std::vector<std::string>& fenced) {
  if (!open_) fail(EBADF, "{} is closed", info_.spec.str());
  if (!info_.has_exclusive_lock()) return;
  const auto holder = lock_holder(connection_, info_);
  if (holder && std::find(fenced.begin(), fenced.end(), holder->address) != fenced.end()) {
    // librbd would break it too, but only after another round with Ceph's monitors.
    const int broken = connection_.pool().break_lock(info_.header_object(), "rbd_lock",
                                                     holder->client, holder->cookie);
    if (broken != -ENOENT) check(broken, "cannot break the old lock of {}", info_.spec.str());
  }
  const int result = image_.lock_acquire(RBD_LOCK_MODE_EXCLUSIVE);
  if (result == -EROFS || result == -EBUSY) {
    fail(EBUSY, "{} is locked by another client, {}", info_.spec.str(),
         holder ? holder->address : "which came just now");
  }
  check(result, "cannot lock {}", info_.spec.str());
}

void BaseImage::read(std::uint64_t offset, std::uint32_t length, char* target, Done done) {
  start({sequencer_, std::move(done), length, target}, [&](Call& call, Completion* completion) {
    return image_.aio_read(offset, length, call.data, completion);
  });
}

/// When a fence bounces its update of the object map, librbd tries to mark the map invalid in the
/// header, and writes the data even if that bounces too. An OSD that has not heard of the fence
/// would take the write, and the next holder of the lock would read it as a hole. So the first
/// write to each object counts only once the header has answered after it.
Done BaseImage::confirming_object_map(std::uint64_t offset, bool may_remove, Done done) {
  if (!info_.has_object_map()) return done;
  const std::uint64_t object = info_.geometry.span_of_image(offset, 1).object;
  if (header_changed_.exchange(false)) in_object_map_.clear();  // A snapshot resets the map.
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
  auto send = [=, this] {
    start({sequencer_, confirming_object_map(offset, true, done)},
          [&](Call& /*call*/, Completion* completion) {
            return image_.aio_write_zeroes(offset, length, completion, 0, 0);
          });
  };
  const Span span = info_.geometry.span_of_image(offset, length);
  if (!info_.has_object_map() || span.offset == 0) return send();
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
