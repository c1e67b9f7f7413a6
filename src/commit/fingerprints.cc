#include "commit/fingerprints.h"

#include <xxhash.h>

#include "base/error.h"
#include "ceph/operate.h"
#include "cls_specreds/encoding.h"
#include "commit/in_flight.h"
#include "disk/store/overlay_names.h"

namespace specreds::commit {
namespace {

/// Each makes an OSD read a whole object, and the log's appends wait behind them.
constexpr std::size_t kMaxChecksums = 16;
constexpr std::size_t kMaxAncestors = 16;

struct Look {
  bool exists = false;
  std::uint64_t bytes = 0;
  ceph::bufferlist checksum;
};

void look_at(librados::IoCtx& pool, const std::string& object, bool with_checksum, Look& look,
             InFlight& reads) {
  librados::ObjectReadOperation operation;
  operation.stat(&look.bytes, nullptr, nullptr);
  if (with_checksum) {
    ceph::bufferlist seed;
    seed.append_zero(sizeof(std::uint64_t));
    operation.checksum(LIBRADOS_CHECKSUM_TYPE_XXHASH64, seed, 0, 0, 0, &look.checksum, nullptr);
  }
  operate(pool, object, operation, 0, [&look, done = reads.add()](int result) {
    look.exists = result == 0;
    done(result == -ENOENT ? 0 : result);
  });
}

Fingerprint fingerprint_of(const Look& look) {
  if (look.bytes == 0) return {Fingerprint::Kind::kZeroes};
  Fingerprint print{Fingerprint::Kind::kData, look.bytes};
  std::uint32_t count = 0;
  if (look.checksum.length() == sizeof count + sizeof(std::uint64_t)) {
    const std::string bytes = look.checksum.to_str();
    cls::Decoder{bytes}(count, print.hash.emplace());
  }
  return print;
}

bool is_zero(std::span<const char> bytes) {
  return bytes.empty() ||
         (bytes[0] == 0 && std::equal(bytes.begin() + 1, bytes.end(), bytes.begin()));
}

}  // namespace

bool Fingerprint::is_same_as(const Fingerprint& other) const {
  if (kind != other.kind || kind == Kind::kUnknown) return false;
  return kind == Kind::kZeroes || (hash && hash == other.hash && bytes == other.bytes);
}

bool Fingerprint::matches(std::span<const char> object) const {
  if (kind == Kind::kUnknown || bytes > object.size() || !is_zero(object.subspan(bytes)))
    return false;
  return kind == Kind::kZeroes || hash == XXH64(object.data(), bytes, 0);
}

Fingerprints::Fingerprints(WriteLog& log) : geometry_(log.info().geometry) {
  Connection* connection = &log.connection();
  std::optional<Connection> of_ancestor;
  ImageInfo info = log.info();
  std::uint64_t snapshot = LIBRADOS_SNAP_HEAD;
  while (is_laid_out_alike(info.geometry, geometry_) && layers_.size() <= kMaxAncestors) {
    Layer& layer = layers_.emplace_back(Layer{info, connection->data_pool(info)});
    layer.pool.snap_set_read(snapshot);
    librbd::linked_image_spec_t parent;
    librbd::snap_spec_t parents_snapshot;
    {
      librbd::Image image;
      connection->open_image(image, true, info.id);
      check(image.snap_set_by_id(snapshot), "cannot read {}", info.spec.str());
      check(image.overlap(&layer.inherited_bytes), "cannot read {}", info.spec.str());
      if (layer.inherited_bytes == 0) return;
      if (image.get_parent(&parent, &parents_snapshot) < 0) return;
    }
    connection =
        &of_ancestor.emplace(log.connection().shared_rados(),
                             ImageSpec{parent.pool_name, parent.pool_namespace, parent.image_name});
    info = describe(*connection, parent.image_id);
    snapshot = parents_snapshot.id;
  }
}

std::vector<Fingerprint> Fingerprints::of(std::uint64_t first, const std::vector<bool>& hashed) {
  const std::uint64_t set_bytes = geometry_.object_bytes * geometry_.stripe_count;
  std::vector<Fingerprint> prints(hashed.size());
  std::vector<std::size_t> open;
  for (std::size_t i = 0; i < hashed.size(); ++i) open.push_back(i);
  for (Layer& layer : layers_) {
    std::vector<Look> looks(hashed.size());
    InFlight reads;
    auto name_of = [&](std::size_t i) { return data_object_name(layer.info, first + i); };
    for (const std::size_t i : open) look_at(layer.pool, name_of(i), false, looks[i], reads);
    check(reads.wait_for_fewer_than(1), "cannot compare the images");
    for (const std::size_t i : open) {
      if (!looks[i].exists || !hashed[i] || reads.wait_for_fewer_than(kMaxChecksums) < 0) continue;
      look_at(layer.pool, name_of(i), true, looks[i], reads);
    }
    check(reads.wait_for_fewer_than(1), "cannot compare the images");
    std::erase_if(open, [&](std::size_t i) {
      const std::uint64_t start = (first + i) / geometry_.stripe_count * set_bytes;
      if (looks[i].exists) {
        prints[i] = fingerprint_of(looks[i]);
      } else if (start >= layer.inherited_bytes) {
        prints[i] = {Fingerprint::Kind::kZeroes};
      }
      // One that inherits only a part stays unknown.
      return looks[i].exists || start + set_bytes > layer.inherited_bytes;
    });
  }
  return prints;
}

}  // namespace specreds::commit
