#include "librbd_patches/handle.h"

#include <shared_mutex>
#include <unordered_map>

#include "base/error.h"

namespace specreds::patch {
namespace {

struct Registry {
  std::shared_mutex mutex;
  std::unordered_map<rbd_image_t, std::unique_ptr<Handle>> handles;
};

Registry& registry() {
  // Never destroyed: a program may exit with images open, and that must not wait for Ceph.
  static auto* const kInstance = new Registry;
  return *kInstance;
}

thread_local std::string last_error_text;

}  // namespace

void remember(rbd_image_t image, std::unique_ptr<Handle> handle) {
  const std::lock_guard lock(registry().mutex);
  registry().handles[image] = std::move(handle);
}

std::unique_ptr<Handle> forget(rbd_image_t image) {
  const std::lock_guard lock(registry().mutex);
  auto node = registry().handles.extract(image);
  return node ? std::move(node.mapped()) : nullptr;
}

Handle& handle_of(rbd_image_t image) {
  {
    const std::shared_lock lock(registry().mutex);
    if (const auto found = registry().handles.find(image); found != registry().handles.end())
      return *found->second;
  }
  const std::lock_guard lock(registry().mutex);
  auto& handle = registry().handles[image];
  if (!handle) handle = std::make_unique<Handle>();
  return *handle;
}

ImageSpec spec_in(librados::IoCtx& pool, const std::string& name) {
  return {pool.get_pool_name(), pool.get_namespace(), name};
}

int report(const std::function<int()>& body) noexcept {
  try {
    last_error_text.clear();
    return body();
  } catch (const std::exception& error) {
    last_error_text = error.what();
    return -code_of(error);
  }
}

const char* last_error() {
  return last_error_text.c_str();
}

}  // namespace specreds::patch
