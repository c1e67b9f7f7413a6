#include "bench/targets.h"

#include <bit>
#include <csignal>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "disk/disk.h"

namespace specreds::bench {
namespace {

constexpr const char* kSnapshot = "base";
volatile std::sig_atomic_t interrupted = 0;

/// Like librbd's C functions, it copies the data once in each direction.
class StockTarget : public Target {
 public:
  StockTarget(const Cluster& cluster, const ImageSpec& spec)
      : connection_(cluster.connect(), spec) {
    connection_.open_image(image_, false);
    if (describe(connection_).has_exclusive_lock) {
      check(image_.lock_acquire(RBD_LOCK_MODE_EXCLUSIVE), "cannot lock {}", spec.str());
    }
  }

  void read(std::uint64_t offset, std::span<char> target, Completion done) override {
    auto data = std::make_shared<ceph::bufferlist>();
    image_.aio_read(offset, target.size(), *data,
                    relay([data, target, done = std::move(done)](int result) {
                      if (result == 0) data->begin().copy(data->length(), target.data());
                      done(result);
                    }));
  }

  void write(std::uint64_t offset, std::span<const char> data, Completion done) override {
    ceph::bufferlist copy;
    copy.push_back(ceph::buffer::copy(data.data(), static_cast<unsigned>(data.size())));
    image_.aio_write(offset, data.size(), copy, relay(std::move(done)));
  }

 private:
  static librbd::RBD::AioCompletion* relay(Completion done) {
    return new librbd::RBD::AioCompletion(new Completion(std::move(done)), [](void* handle,
                                                                              void* argument) {
      auto* completion = static_cast<librbd::RBD::AioCompletion*>(handle);
      const auto result = static_cast<int>(std::min<ssize_t>(completion->get_return_value(), 0));
      completion->release();
      (*std::unique_ptr<Completion>(static_cast<Completion*>(argument)))(result);
    });
  }

  Connection connection_;
  librbd::Image image_;
};

class DiskTarget : public Target {
 public:
  DiskTarget(const Cluster& cluster, const ImageSpec& spec, Role role)
      : disk_(cluster, spec, {role}) {}

  void read(std::uint64_t offset, std::span<char> target, Completion done) override {
    disk_.read(offset, target, std::move(done));
  }
  void write(std::uint64_t offset, std::span<const char> data, Completion done) override {
    disk_.write(offset, data, std::move(done));
  }

 private:
  Disk disk_;
};

}  // namespace

void catch_interrupts() {
  for (const int number : {SIGINT, SIGTERM})
    (void)std::signal(number, [](int /*number*/) { interrupted = 1; });
}

void check_interrupt() {
  if (interrupted != 0) fail(EINTR, "interrupted");
}

Scratch::Scratch(const Cluster& cluster, const std::string& pool, std::uint32_t object_bytes,
                 std::uint64_t objects)
    : cluster_(cluster),
      stem_(cluster.complete({pool, "", fmt::format("specreds-bench-{:016x}", random_id())})),
      connection_(cluster.connect(), stem_) {
  try {
    for (const char* suffix : {"plain", "parent"}) {
      create_full(spec(suffix).name, std::countr_zero(object_bytes), object_bytes * objects);
    }
    librbd::Image parent;
    check(librbd::RBD().open(connection_.pool(), parent, spec("parent").name.c_str()),
          "cannot open a scratch image");
    check(parent.snap_create(kSnapshot), "cannot snapshot a scratch image");
    check(parent.snap_protect(kSnapshot), "cannot protect a scratch snapshot");
  } catch (...) {
    remove_all();
    throw;
  }
}

Scratch::~Scratch() {
  remove_all();
}

ImageSpec Scratch::spec(const char* suffix) const {
  return {stem_.pool, "", stem_.name + "-" + suffix};
}

void Scratch::create_full(const std::string& name, int order, std::uint64_t bytes) {
  librbd::ImageOptions options;
  options.set(RBD_IMAGE_OPTION_ORDER, order);
  check(librbd::RBD().create4(connection_.pool(), name.c_str(), bytes, options), "cannot create {}",
        name);
  librbd::Image image;
  check(librbd::RBD().open(connection_.pool(), image, name.c_str()), "cannot open {}", name);
  std::vector<std::uint64_t> noise(std::min<std::uint64_t>(bytes, 16U << 20) /
                                   sizeof(std::uint64_t));
  std::generate(noise.begin(), noise.end(), std::mt19937_64(random_id()));
  for (std::uint64_t offset = 0; offset < bytes;) {
    check_interrupt();
    ceph::bufferlist data;
    data.append(reinterpret_cast<const char*>(noise.data()),
                static_cast<unsigned>(
                    std::min<std::uint64_t>(noise.size() * sizeof noise[0], bytes - offset)));
    offset += check(image.write(offset, data.length(), data), "cannot fill {}", name);
  }
}

std::unique_ptr<Target> Scratch::plain() {
  return std::make_unique<StockTarget>(cluster_, spec("plain"));
}

void Scratch::discard_child() {
  Superposition disk(cluster_, spec("parent"));
  if (const auto open = disk.state().speculation) disk.collapse(open->generation.number, false);
  disk.clean_up();
}

std::unique_ptr<Target> Scratch::child() {
  discard_child();
  Superposition(cluster_, spec("parent")).super(false);
  return std::make_unique<DiskTarget>(cluster_, spec("parent"), Role::kChild);
}

std::unique_ptr<Target> Scratch::clone() {
  librbd::RBD rbd;
  librbd::ImageOptions options;
  librados::IoCtx& pool = connection_.pool();
  rbd.remove(pool, spec("clone").name.c_str());
  check(rbd.clone3(pool, spec("parent").name.c_str(), kSnapshot, pool, spec("clone").name.c_str(),
                   options),
        "cannot clone a scratch image");
  return std::make_unique<StockTarget>(cluster_, spec("clone"));
}

void Scratch::remove_all() {
  librbd::RBD rbd;
  try {
    discard_child();
  } catch (const Error&) {  // There is no such image yet, or the removal below says what is wrong.
  }
  for (const char* suffix : {"clone", "plain", "parent"}) {
    const std::string name = spec(suffix).name;
    if (librbd::Image image; rbd.open(connection_.pool(), image, name.c_str()) == 0) {
      bool exists = false;
      if (image.snap_exists2(kSnapshot, &exists) == 0 && exists) {
        image.snap_unprotect(kSnapshot);
        image.snap_remove(kSnapshot);
      }
    }
    const int result = rbd.remove(connection_.pool(), name.c_str());
    if (result < 0 && result != -ENOENT)
      log::warning(name, "cannot remove it: {}", errno_text(-result));
  }
}

}  // namespace specreds::bench
