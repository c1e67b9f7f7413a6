#include "disk/store/generations.h"

#include <future>

#include "base/error.h"
#include "ceph/window.h"
#include "disk/store/overlay_names.h"
#include "disk/store/overlay_store.h"
#include "disk/store/tracker.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxIndexRanges = 1U << 20;
constexpr unsigned kDeletionsInFlight = 16;

}  // namespace

ObjectSet candidates_of(Connection& connection, const ImageInfo& info,
                        const cls::Generation& generation) {
  if (generation.overlays == cls::Overlays::kNone) return {};
  const ObjectRange all(0, info.geometry.object_limit(generation.size_bytes));
  if (generation.overlays == cls::Overlays::kUnlisted) return ObjectSet(all);

  // The index only saves a sweep, so one that is missing or unreadable does no harm.
  ceph::bufferlist bytes;
  const int result = connection.pool().read(index_name(info, generation.number), bytes, 0, 0);
  if (result == -ENOENT) return ObjectSet(all);
  check(result, "cannot read the overlay index of {}", info.spec.str());
  try {
    ObjectSet objects;
    for (const auto& range : cls::decode<OverlayIndex>(bytes.to_str()).ranges) {
      objects.add(ObjectRange(range.first, range.end));
    }
    return objects & all;
  } catch (const cls::Malformed&) {
    return ObjectSet(all);
  }
}

bool write_index(Connection& connection, const ImageInfo& info, std::uint64_t generation,
                 const ObjectSet& objects) {
  if (objects.iterative_size() > kMaxIndexRanges) return false;
  OverlayIndex index;
  for (const auto& range : objects) index.ranges.push_back({range.lower(), range.upper()});
  ceph::bufferlist bytes;
  bytes.append(cls::encode(index));
  check(connection.pool().write_full(index_name(info, generation), bytes),
        "cannot write the overlay index of {}", info.spec.str());
  return true;
}

void remove_index(Connection& connection, const ImageInfo& info, std::uint64_t generation) {
  const int result =
      connection.pool().remove(index_name(info, generation), librados::OPERATION_FULL_TRY);
  if (result != -ENOENT) check(result, "cannot remove the overlay index of {}", info.spec.str());
}

void delete_discarded(Connection& connection, const ImageInfo& info, std::uint64_t generation,
                      const ObjectSet& candidates) {
  std::promise<int> finished;
  Sequencer sequencer;
  OverlayStore store(connection, info, sequencer);
  auto next = boost::icl::elements_begin(candidates);
  // Looks first, because even removing nothing is a replicated write.
  auto delete_next = [&](const Done& done) {
    if (next == boost::icl::elements_end(candidates)) return false;
    const OverlayId id{generation, *next};
    ++next;
    auto extents = std::make_shared<cls::ExtentMap>();
    store.load(id, *extents, [&store, id, extents, done](int result) {
      if (result == 0 || result == -EBADMSG) return store.remove(id, done);
      done(result == -ENOENT ? 0 : result);
    });
    return true;
  };
  sequencer.submit([&] {
    run_in_window(sequencer, kDeletionsInFlight, delete_next,
                  [&](int result) { finished.set_value(result); });
  });
  check(finished.get_future().get(), "cannot delete the overlays of {}", info.spec.str());
  remove_index(connection, info, generation);
  check(Tracker(connection, info).send(cls::ForgetDiscarded{.generation = generation}),
        "cannot update the tracker of {}", info.spec.str());
}

}  // namespace specreds
