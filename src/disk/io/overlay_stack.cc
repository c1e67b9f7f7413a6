#include "disk/io/overlay_stack.h"

#include <algorithm>
#include <cassert>

namespace specreds {
namespace {

/// Up to this many writes, waiting to share a request would cost more than it saves.
constexpr std::size_t kMaxLoneWrites = 4;
/// With more than this, they are a burst, such as a checkpoint, which comes in the disk's order.
constexpr std::size_t kMaxWritesOutsideABurst = 32;
constexpr std::size_t kMaxBatchBytes = 4U << 20;
/// The result of a fold's job that found overlays.
constexpr int kCopied = 1;
constexpr std::size_t kBytesForAnObject = 256;

std::size_t bytes_for(const Overlay& overlay) {
  return 2 * overlay.extents.size() * sizeof(cls::Extent);  // A vector grows by doubling.
}

}  // namespace

void OverlayStack::set_layers(std::vector<Layer> layers, bool speculating) {
  layers_ = std::move(layers);
  speculating_ = speculating;
}

bool OverlayStack::is_candidate(std::uint64_t number) const {
  return std::any_of(layers_.begin(), layers_.end(), [&](const Layer& layer) {
    return boost::icl::contains(layer.candidates, number);
  });
}

bool OverlayStack::might_overflow(const Object& object) const {
  if (object.overlays.empty()) return false;
  const Overlay& top = object.overlays.back();
  if (speculating_ && top.generation != layers_.back().generation) return false;
  return top.extents.size() + 2 * (object.running + 1) > cls::kMaxExtents;
}

ObjectView OverlayStack::view(std::uint64_t number, const Object& object) const {
  return {*link_, image_bytes_, number, object.overlays};
}

void OverlayStack::submit(Piece piece, Done done) {
  const std::uint64_t number = piece.span.object;
  const bool makes_overlay = speculating_ && piece.operation != Operation::kRead;
  if (!makes_overlay && !objects_.contains(number) && !is_candidate(number)) {
    return send_to_base(piece, std::move(done));
  }
  objects_[number].waiting.push_back({std::move(piece), std::move(done)});
  advance(number);
  growth_bytes_ += kBytesForAnObject;
  if (growth_bytes_ > index_bytes_ / 8) limit_memory();
}

void OverlayStack::limit_memory() {
  growth_bytes_ = 0;
  std::size_t bytes = 0;
  for (auto entry = objects_.begin(); entry != objects_.end();) {
    const Object& object = entry->second;
    bytes += kBytesForAnObject;
    for (const Overlay& overlay : object.overlays) bytes += bytes_for(overlay);
    const bool idle = !object.exclusive && object.running == 0 && object.waiting.empty();
    entry = idle && bytes > index_bytes_ ? objects_.erase(entry) : std::next(entry);
  }
  // Not during a fold, which would get objects back that it has finished.
  if (speculating_) coarsen(layers_.back().candidates, index_bytes_ / kBytesForAnObject + 1);
}

void OverlayStack::fold(std::uint64_t object, std::function<void(int, bool)> done) {
  assert(!speculating_);
  auto finish = [done = std::move(done)](int result) {
    done(std::min(result, 0), result == kCopied);
  };
  objects_[object].waiting.push_back({std::nullopt, std::move(finish)});
  advance(object);
}

void OverlayStack::advance(std::uint64_t number) {
  Object& object = objects_.at(number);
  if (!object.loaded && !is_candidate(number)) object.loaded = true;
  while (!object.exclusive && !object.waiting.empty()) {
    Job& next = object.waiting.front();
    const bool must_fill =
        next.piece && next.piece->operation != Operation::kRead && might_overflow(object);
    if ((!object.loaded || !next.piece || must_fill) && object.running > 0) break;
    if (!object.loaded) {
      load(number, object);
    } else if (must_fill) {
      start_fill(number, object);
    } else {
      Job job = std::move(next);
      object.waiting.pop_front();
      if (job.piece) {
        start_piece(object, std::move(*job.piece), std::move(job.done));
      } else {
        start_fold(number, object, std::move(job.done));
      }
    }
  }
  if (!object.exclusive && object.running == 0 && object.overlays.empty()) objects_.erase(number);
}

void OverlayStack::load(std::uint64_t number, Object& object) {
  object.exclusive = true;
  auto found = std::make_shared<std::vector<std::optional<Overlay>>>(layers_.size());
  const Gather gather(link_->sequencer, [this, number, &object, found](int result) {
    object.exclusive = false;
    if (result < 0) {
      fail_waiting(object, result);
    } else {
      object.loaded = true;
      object.overlays.clear();
      for (std::size_t i = 0; i < found->size(); ++i) {
        if (auto& overlay = (*found)[i]) {
          growth_bytes_ += bytes_for(*overlay);
          object.overlays.push_back(std::move(*overlay));
        } else {
          layers_[i].candidates.subtract(number);
        }
      }
    }
    advance(number);
  });
  for (std::size_t i = 0; i < layers_.size(); ++i) {
    if (!boost::icl::contains(layers_[i].candidates, number)) continue;
    auto& overlay = (*found)[i];
    overlay = Overlay{layers_[i].generation};
    link_->overlays.load({overlay->generation, number}, overlay->extents,
                         [&overlay, done = gather.add()](int result) {
                           if (result == -ENOENT) overlay.reset();
                           done(result == -ENOENT ? 0 : result);
                         });
  }
}

void OverlayStack::start_fold(std::uint64_t number, Object& object, Done done) {
  object.exclusive = true;
  fold_object(view(number, object), [this, number, &object, done = std::move(done)](int result) {
    object.exclusive = false;
    object.loaded = result == 0;
    const bool copied = result == 0 && !object.overlays.empty();
    if (result == 0) {
      object.overlays.clear();
      for (Layer& layer : layers_) layer.candidates.subtract(number);
    }
    advance(number);
    done(copied ? kCopied : result);
  });
}

void OverlayStack::start_fill(std::uint64_t number, Object& object) {
  object.exclusive = true;
  fill_overlay(view(number, object), [this, number, &object](int result) {
    object.exclusive = false;
    object.loaded = false;
    if (result < 0) fail_waiting(object, result);
    advance(number);
  });
}

void OverlayStack::start_piece(Object& object, Piece piece, Done done) {
  const Span span = piece.span;
  ++object.running;
  auto finish = [this, number = span.object, &object, done = std::move(done)](int result) {
    --object.running;
    advance(number);
    done(result);
  };
  const bool is_read = piece.operation == Operation::kRead;
  if (!is_read && speculating_) {
    Layer& own = layers_.back();
    if (object.overlays.empty() || object.overlays.back().generation != own.generation) {
      object.overlays.push_back({own.generation});
      own.candidates.add(span.object);
    }
  }
  if (object.overlays.empty()) return send_to_base(piece, std::move(finish));
  if (is_read) {
    return read_object(view(span.object, object), span.offset, span.offset + span.length,
                       piece.target, std::move(finish));
  }
  const cls::Extent extent{
      span.offset, span.length,
      piece.operation == Operation::kWrite ? cls::Content::kData : cls::Content::kZeroes};
  object.gathered.push_back({extent, std::move(piece.data), std::move(finish)});
  ++overlay_writes_;
  if (collecting_ == span.object) return;
  stop_collecting();
  // An OSD overlaps an object's calls of the class, but commits its guarded writes one by one.
  const bool may_overlap = link_->connection.uses_class() && overlay_writes_ <= kMaxLoneWrites;
  if (!may_overlap && object.batches_in_flight > 0) return;
  if (overlay_writes_ <= kMaxWritesOutsideABurst) return send_gathered(span.object, object);
  // In a burst, it waits for more until another object's write comes or any request ends.
  collecting_ = span.object;
}

void OverlayStack::stop_collecting() {
  if (const auto number = std::exchange(collecting_, std::nullopt)) {
    send_gathered(*number, objects_.at(*number));
  }
}

/// An OSD's cost is mostly for each request, and little for each extent in it. So the writes that
/// come while their object is busy share the next one.
void OverlayStack::send_gathered(std::uint64_t number, Object& object) {
  std::vector<cls::Extent> extents;
  std::vector<Done> callbacks;
  ceph::bufferlist data;
  for (Write& write : object.gathered) {
    if (extents.size() == cls::WriteOverlayBatch::kMaxWrites || data.length() >= kMaxBatchBytes) {
      break;
    }
    extents.push_back(write.extent);
    data.claim_append(write.data);
    callbacks.push_back(std::move(write.done));
  }
  object.gathered.erase(object.gathered.begin(), object.gathered.begin() + std::ssize(extents));
  if (object.gathered.empty()) object.gathered.shrink_to_fit();
  ++object.batches_in_flight;
  // An extent counts only once it is stored: a read may overtake the write inside the OSD.
  auto stored = [this, number, &object, extents, callbacks = std::move(callbacks)](int result) {
    --object.batches_in_flight;
    overlay_writes_ -= extents.size();
    if (result < 0) object.loaded = false;
    for (const cls::Extent& extent : extents) {
      if (result == 0) object.overlays.back().extents.assign(extent);
    }
    if (!object.gathered.empty()) send_gathered(number, object);
    stop_collecting();
    for (const Done& done : callbacks) done(result);  // After the last, `object` may be gone.
  };
  const Overlay& top = object.overlays.back();
  link_->overlays.write({top.generation, number}, top.extents, std::move(extents), std::move(data),
                        std::move(stored));
}

void OverlayStack::send_to_base(Piece& piece, Done done) {
  const Span& span = piece.span;
  assert(!speculating_ || piece.operation == Operation::kRead);
  switch (piece.operation) {
    case Operation::kRead:
      // A recovery is in a hurry as a whole. A primary's client waits for its one read.
      if (speculating_) return base_reads_.read(span, piece.target, std::move(done));
      return link_->base.read(span.image_offset, span.length, piece.target, std::move(done));
    case Operation::kWrite:
      return link_->base.write(span.image_offset, std::move(piece.data), std::move(done));
    case Operation::kZero:
      return link_->base.zero(span.image_offset, span.length, std::move(done));
  }
}

void OverlayStack::fail_waiting(Object& object, int result) {
  for (Job& job : std::exchange(object.waiting, {})) {
    link_->sequencer.run([done = std::move(job.done), result] { done(result); });
  }
}

}  // namespace specreds
