#include "disk/io/object_io.h"

#include <algorithm>
#include <cstring>
#include <map>

#include "ceph/window.h"

namespace specreds {
namespace {

/// Reading across a smaller gap is cheaper than a second read.
constexpr std::uint32_t kReadAcrossBytes = 64U << 10;
constexpr unsigned kZeroesInFlight = 4;
constexpr std::size_t kPartsInARequest = 256;

/// The overlays' bytes for some segments.
class OverlayBytes {
 public:
  /// The result stays alive until the gather's reads finish.
  static std::shared_ptr<OverlayBytes> fetch(const ObjectView& view,
                                             const std::vector<Segment>& segments,
                                             const Gather& gather) {
    auto bytes = std::make_shared<OverlayBytes>();
    for (const Segment& segment : segments) {
      if (segment.source != Source::kOverlay) continue;
      auto& ranges = bytes->ranges_[segment.generation];
      if (ranges.empty() ||
          segment.offset > ranges.back().offset + ranges.back().length + kReadAcrossBytes) {
        ranges.push_back({segment.offset});
      }
      ranges.back().length = segment.end - ranges.back().offset;
    }
    for (auto& [generation, ranges] : bytes->ranges_) {
      view.link.overlays.read({generation, view.object}, ranges,
                              [bytes, done = gather.add()](int result) { done(result); });
    }
    return bytes;
  }

  [[nodiscard]] ceph::bufferlist slice(std::uint64_t generation, std::uint32_t offset,
                                       std::uint32_t length) const {
    const auto& ranges = ranges_.at(generation);
    const auto range = std::prev(std::partition_point(
        ranges.begin(), ranges.end(), [&](const auto& one) { return one.offset <= offset; }));
    ceph::bufferlist part;
    part.substr_of(range->data, offset - range->offset, length);
    return part;
  }

 private:
  std::map<std::uint64_t, std::vector<OverlayRange>> ranges_;
};

struct Read {
  std::vector<Segment> segments;
  std::shared_ptr<OverlayBytes> bytes;
};

struct Fold {
  Link& link;
  std::uint64_t object;
  std::vector<std::uint64_t> generations;
  std::vector<Span> zeroes;
  std::vector<std::pair<Span, std::uint64_t>> data;  // With the generation that has it.
  std::shared_ptr<OverlayBytes> bytes;
  std::uint32_t end = 0;  // Of the last span.
  std::size_t zeroes_started = 0;
  std::size_t deletions_started = 0;
};

void make_room(const std::shared_ptr<Fold>& fold, Done done) {
  fold->link.base.make_room(fold->object, fold->end, std::move(done));
}

void write_zeroes(const std::shared_ptr<Fold>& fold, Done done) {
  auto start_next = [fold](const Done& zeroed) {
    if (fold->zeroes_started == fold->zeroes.size()) return false;
    const Span& span = fold->zeroes[fold->zeroes_started++];
    fold->link.base.zero(span.image_offset, span.length, zeroed);
    return true;
  };
  run_in_window(fold->link.sequencer, kZeroesInFlight, start_next, std::move(done));
}

void write_data(const std::shared_ptr<Fold>& fold, Done done) {
  auto start_next = [fold](const Done& written) {
    std::vector<BaseImage::Part> parts;
    for (; !fold->data.empty() && parts.size() < kPartsInARequest; fold->data.pop_back()) {
      const auto& [span, generation] = fold->data.back();
      parts.push_back({span, fold->bytes->slice(generation, span.offset, span.length)});
    }
    if (parts.empty()) return false;
    fold->link.base.write_scattered(std::move(parts), written);
    return true;
  };
  run_in_window(fold->link.sequencer, 1, start_next, std::move(done));
}

/// One at a time and oldest first: an older overlay left alone would hide newer bytes.
void delete_overlays(const std::shared_ptr<Fold>& fold, Done done) {
  auto start_next = [fold](const Done& deleted) {
    if (fold->deletions_started == fold->generations.size()) return false;
    fold->link.overlays.remove({fold->generations[fold->deletions_started++], fold->object},
                               deleted);
    return true;
  };
  run_in_window(fold->link.sequencer, 1, start_next, std::move(done));
}

}  // namespace

void read_object(const ObjectView& view, std::uint32_t offset, std::uint32_t end, char* target,
                 Done done) {
  auto read = std::make_shared<Read>(Read{resolve(view.overlays, offset, end)});
  const Gather gather(view.link.sequencer, [=, done = std::move(done)](int result) {
    if (result < 0) return done(result);
    for (const Segment& segment : read->segments) {
      char* part = target + (segment.offset - offset);
      const std::uint32_t length = segment.end - segment.offset;
      if (segment.source == Source::kZeroes) std::memset(part, 0, length);
      if (segment.source == Source::kOverlay) {
        read->bytes->slice(segment.generation, segment.offset, length).begin().copy(length, part);
      }
    }
    done(0);
  });
  read->bytes = OverlayBytes::fetch(view, read->segments, gather);

  // One read of the base covers all its segments; the others are painted over it afterwards.
  std::uint32_t base_offset = end;
  std::uint32_t base_end = offset;
  for (const Segment& segment : read->segments) {
    if (segment.source != Source::kBase) continue;
    base_offset = std::min(base_offset, segment.offset);
    base_end = segment.end;
  }
  view.link.base.info().geometry.for_each_span(
      view.object, base_offset, base_end, view.image_bytes, [&](const Span& span) {
        view.link.base.read(span.image_offset, span.length, target + (span.offset - offset),
                            gather.add());
      });
}

void fold_object(const ObjectView& view, Done done) {
  const Geometry& geometry = view.link.base.info().geometry;
  auto fold = std::make_shared<Fold>(Fold{view.link, view.object});
  for (const Overlay& overlay : view.overlays) fold->generations.push_back(overlay.generation);
  const auto segments = resolve(view.overlays, 0, geometry.object_bytes);
  for (const Segment& segment : segments) {
    if (segment.source == Source::kBase) continue;
    geometry.for_each_span(view.object, segment.offset, segment.end, view.image_bytes,
                           [&](const Span& span) {
                             fold->end = span.offset + span.length;
                             if (segment.source == Source::kZeroes) {
                               fold->zeroes.push_back(span);
                             } else {
                               fold->data.emplace_back(span, segment.generation);
                             }
                           });
  }
  // Built from the last step to the first.
  for (const auto step : {delete_overlays, write_data, write_zeroes, make_room}) {
    done = [fold, step, next = std::move(done)](int result) {
      result < 0 ? next(result) : step(fold, next);
    };
  }
  const Gather fetched(view.link.sequencer, std::move(done));
  fold->bytes = OverlayBytes::fetch(view, segments, fetched);
}

void fill_overlay(const ObjectView& view, Done done) {
  const std::uint32_t length = view.link.base.info().geometry.object_bytes;
  ceph::bufferptr buffer(length);
  buffer.zero();
  read_object(view, 0, length, buffer.c_str(),
              [&link = view.link, object = view.object, top = view.overlays.back(), buffer,
               done = std::move(done)](int result) {
                if (result < 0) return done(result);
                ceph::bufferlist data;
                data.append(buffer);
                link.overlays.write({top.generation, object}, top.extents, {{0, data.length()}},
                                    data, done);
              });
}

}  // namespace specreds
