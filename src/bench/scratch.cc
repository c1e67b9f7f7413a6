#include "bench/scratch.h"

#include <bit>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"

namespace specreds::bench {
namespace {

constexpr const char* kSnapshot = "base";
constexpr std::size_t kFillsAtOnce = 8;

}  // namespace

Scratch::Scratch(const Session& session, std::uint64_t bytes, std::uint32_t object_bytes)
    : cluster_(session.cluster),
      spec_(cluster_.complete(
          {session.pool, "", fmt::format("specreds-bench-{:016x}", random_id())})),
      connection_(cluster_.connect(), spec_) {
  librbd::ImageOptions options;
  options.set(RBD_IMAGE_OPTION_ORDER, std::countr_zero(object_bytes));
  check(librbd::RBD().create4(connection_.pool(), spec_.name.c_str(), bytes, options),
        "cannot create {}", spec_.str());
  control_ = std::make_unique<Superposition>(cluster_, spec_);
}

Scratch::~Scratch() {
  librbd::RBD rbd;
  try {
    discard_child();
    if (has_snapshot_) {
      rbd.remove(connection_.pool(), clone_name().c_str());
      librbd::Image image;
      connection_.open_image(image, false);
      image.snap_unprotect(kSnapshot);
      image.snap_remove(kSnapshot);
    }
    check(rbd.remove(connection_.pool(), spec_.name.c_str()), "cannot remove it");
  } catch (const Error& error) {
    log::warning(spec_.str(), "{}", error.what());
  }
}

void Scratch::fill(const ObjectSet& bytes) {
  Target target(cluster_, spec_, Side::kStock);
  // Pieces of one length go out together.
  std::map<std::uint32_t, std::vector<std::uint64_t>> pieces;
  for (const ObjectRange& range : bytes) {
    for (std::uint64_t offset = range.lower(); offset < range.upper();) {
      const std::uint64_t end = std::min(range.upper(), (offset / (4 * kMiB) + 1) * 4 * kMiB);
      pieces[static_cast<std::uint32_t>(end - offset)].push_back(offset);
      offset = end;
    }
  }
  for (const auto& [length, offsets] : pieces) {
    for (std::size_t first = 0; first < offsets.size(); first += kFillsAtOnce) {
      check_interrupt();
      target.time_batch(
          true, std::span(offsets).subspan(first, std::min(kFillsAtOnce, offsets.size() - first)),
          length);
    }
  }
}

void Scratch::discard_child() {
  if (const auto open = control_->state().speculation) {
    control_->collapse(open->generation.number, false);
  }
  control_->clean_up();
}

std::uint64_t Scratch::new_child() {
  discard_child();
  return control_->super(false);
}

ImageSpec Scratch::new_clone() {
  librbd::RBD rbd;
  librados::IoCtx& pool = connection_.pool();
  if (std::exchange(has_snapshot_, true)) {
    check(rbd.remove(pool, clone_name().c_str()), "cannot remove a scratch clone");
  } else {
    discard_child();
    librbd::Image image;
    connection_.open_image(image, false);
    check(image.snap_create(kSnapshot), "cannot snapshot {}", spec_.str());
    check(image.snap_protect(kSnapshot), "cannot protect a snapshot of {}", spec_.str());
  }
  librbd::ImageOptions options;
  check(rbd.clone3(pool, spec_.name.c_str(), kSnapshot, pool, clone_name().c_str(), options),
        "cannot clone {}", spec_.str());
  return {spec_.pool, "", clone_name()};
}

}  // namespace specreds::bench
