#include "bench/target.h"

#include <dlfcn.h>
#include <rbd/librbd.h>

#include <atomic>
#include <future>
#include <random>

#include <rados/librados.hpp>

#include "base/error.h"
#include "base/files.h"
#include "base/random.h"

namespace specreds::bench {

class Library {
 public:
  explicit Library(const std::string& name) : handle_(dlopen(name.c_str(), RTLD_NOW)) {
    if (handle_ == nullptr) fail(ENOENT, "cannot load {}", name);
  }
  template <class Function>
  Function* find(const char* name) const {
    return reinterpret_cast<Function*>(dlsym(handle_, name));
  }

 private:
  void* handle_;
};

struct Api {
  Library library;
  decltype(&rbd_open) open = library.find<decltype(rbd_open)>("rbd_open");
  decltype(&rbd_close) close = library.find<decltype(rbd_close)>("rbd_close");
  decltype(&rbd_aio_read) read = library.find<decltype(rbd_aio_read)>("rbd_aio_read");
  decltype(&rbd_aio_write) write = library.find<decltype(rbd_aio_write)>("rbd_aio_write");
  decltype(&rbd_aio_release) release = library.find<decltype(rbd_aio_release)>("rbd_aio_release");
  decltype(&rbd_aio_create_completion) create =
      library.find<decltype(rbd_aio_create_completion)>("rbd_aio_create_completion");
  decltype(&rbd_aio_get_return_value) result =
      library.find<decltype(rbd_aio_get_return_value)>("rbd_aio_get_return_value");
};

namespace {

constexpr const char* kPatchedName = "librbd_specreds.so.1";

const Api& api_for(Side side) {
  static const Api kStock{Library("librbd.so.1")};
  if (side == Side::kStock) return kStock;
  static const Api kPatched{Library(patched_library())};
  return kPatched;
}

rbd_completion_t relay(const Api& api, Target::Completion done) {
  struct Call {
    const Api& api;
    Target::Completion done;
  };
  rbd_completion_t completion = nullptr;
  auto finish = [](rbd_completion_t finished, void* argument) {
    const std::unique_ptr<Call> call(static_cast<Call*>(argument));
    const auto result = static_cast<int>(std::min<ssize_t>(call->api.result(finished), 0));
    call->api.release(finished);
    call->done(result);
  };
  check(api.create(new Call{api, std::move(done)}, finish, &completion), "cannot start I/O");
  return completion;
}

}  // namespace

std::string patched_library() {
  const auto beside = program_directory().parent_path() / "lib" / kPatchedName;
  return std::filesystem::exists(beside) ? beside.native() : kPatchedName;
}

struct Target::Parts {
  const Api& api;
  std::shared_ptr<librados::Rados> configured;
  std::unique_ptr<void, decltype(&rados_shutdown)> rados{nullptr, rados_shutdown};
  std::unique_ptr<void, decltype(&rados_ioctx_destroy)> pool{nullptr, rados_ioctx_destroy};
  std::unique_ptr<void, decltype(&rbd_close)> image{nullptr, api.close};
};

Target::Target(const Cluster& cluster, const ImageSpec& spec, Side side)
    : parts_(new Parts{api_for(side), cluster.connect()}) {
  rados_t rados = nullptr;
  check(rados_create_with_context(&rados, parts_->configured->cct()), "cannot start librados");
  parts_->rados.reset(rados);
  check(rados_connect(rados), "cannot reach Ceph");
  void* handle = nullptr;
  check(rados_ioctx_create(rados, spec.pool.c_str(), &handle), "cannot open pool {}", spec.pool);
  parts_->pool.reset(handle);
  using OpenChild = int(rados_ioctx_t, const char*, std::uint64_t, rbd_image_t*);
  const char* name = spec.name.c_str();
  check(side == Side::kChild
            ? parts_->api.library.find<OpenChild>("rbd_open_child")(handle, name, 0, &handle)
            : parts_->api.open(handle, name, &handle, nullptr),
        "cannot open {}", spec.str());
  parts_->image.reset(handle);
  std::uint64_t features = 0;
  rbd_get_features(handle, &features);
  if (side == Side::kStock && (features & RBD_FEATURE_EXCLUSIVE_LOCK) != 0) {
    check(rbd_lock_acquire(handle, RBD_LOCK_MODE_EXCLUSIVE), "cannot lock {}", spec.str());
  }
}

Target::~Target() = default;

void Target::read(std::uint64_t offset, std::span<char> target, Completion done) {
  check(parts_->api.read(parts_->image.get(), offset, target.size(), target.data(),
                         relay(parts_->api, std::move(done))),
        "cannot read");
}

void Target::write(std::uint64_t offset, std::span<const char> data, Completion done) {
  check(parts_->api.write(parts_->image.get(), offset, data.size(), data.data(),
                          relay(parts_->api, std::move(done))),
        "cannot write");
}

double Target::time_batch(bool writing, std::span<const std::uint64_t> offsets,
                          std::uint32_t bytes) {
  struct Batch {
    std::vector<char> buffer;
    std::atomic<std::size_t> left;
    std::atomic<int> result;
    std::promise<Clock::time_point> finished;
  };
  const auto batch = std::make_shared<Batch>();
  batch->buffer.resize(writing ? 0 : offsets.size() * bytes);
  batch->left = offsets.size();
  auto finished = batch->finished.get_future();
  auto done = [batch](int result) {
    if (result < 0) batch->result = result;
    if (--batch->left == 0) batch->finished.set_value(Clock::now());
  };
  const auto data = noise(bytes);
  const auto start = Clock::now();
  for (std::size_t i = 0; i < offsets.size(); ++i) {
    writing ? write(offsets[i], data, done)
            : read(offsets[i], std::span(batch->buffer).subspan(i * bytes, bytes), done);
  }
  const auto end = finished.get();
  check(batch->result.load(), "I/O failed");
  return milliseconds(end - start);
}

std::span<const char> noise(std::size_t bytes) {
  static const std::vector<std::uint64_t> kWords = [] {
    std::vector<std::uint64_t> words(kObjectSizes.front().bytes / sizeof(std::uint64_t));
    std::generate(words.begin(), words.end(), std::mt19937_64(random_id()));
    return words;
  }();
  return std::span(reinterpret_cast<const char*>(kWords.data()), kWords.size() * sizeof kWords[0])
      .first(bytes);
}

}  // namespace specreds::bench
