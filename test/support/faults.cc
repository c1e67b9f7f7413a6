// Preload this into a SpecREDS program to break it on purpose. The product has no such switches.
//
//   FAULT_KILL_AT_STEP=N   SIGKILL just before its Nth durable request to Ceph
//   FAULT_KILL_AT_LOG=TEXT SIGKILL just after it logs TEXT
//   FAULT_STOP_AT_LOG=TEXT SIGSTOP, once, just after it logs TEXT
//   FAULT_NO_FENCE=1       adding to the blocklist does nothing, and succeeds
//   FAULT_NO_HASH=1        all reads have the same fingerprint, so that every guess seems right
#include <dlfcn.h>
#include <xxhash.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <string_view>

#include <rados/librados.hpp>

namespace {

std::string_view setting(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr ? value : "";
}

void durable_step() {
  static std::atomic<int> steps;
  if (std::to_string(++steps) == setting("FAULT_KILL_AT_STEP")) (void)std::raise(SIGKILL);
}

void after_writing(std::string_view text, FILE* stream) {
  auto logged = [&](const char* name) {
    return stream == stderr && !setting(name).empty() &&
           text.find(setting(name)) != std::string_view::npos;
  };
  static std::atomic<bool> stopped;
  if (logged("FAULT_KILL_AT_LOG")) (void)std::raise(SIGKILL);
  if (logged("FAULT_STOP_AT_LOG") && !stopped.exchange(true)) (void)std::raise(SIGSTOP);
}

/// Calls the next definition of the function that this is inlined into.
template <class Result, class... Arguments>
[[gnu::always_inline]] inline Result call_next(void* inside, Arguments... arguments) {
  Dl_info self{};
  dladdr(inside, &self);
  return reinterpret_cast<Result (*)(Arguments...)>(dlsym(RTLD_NEXT, self.dli_sname))(arguments...);
}

[[gnu::noinline]] void* here() {
  return __builtin_return_address(0);
}

}  // namespace

// librbd's own requests come through these too. References and large values travel as pointers.
namespace librados {

int IoCtx::operate(const std::string& oid, ObjectWriteOperation* op, int flags) {
  durable_step();
  return call_next<int>(here(), this, &oid, op, flags);
}

int IoCtx::aio_operate(const std::string& oid, AioCompletion* c, ObjectWriteOperation* op) {
  durable_step();
  return call_next<int>(here(), this, &oid, c, op);
}

int IoCtx::aio_operate(const std::string& oid, AioCompletion* c, ObjectWriteOperation* op,
                       int flags) {
  durable_step();
  return call_next<int>(here(), this, &oid, c, op, flags);
}

int IoCtx::remove(const std::string& oid, int flags) {
  durable_step();
  return call_next<int>(here(), this, &oid, flags);
}

int Rados::mon_command(std::string cmd, const bufferlist& inbl, bufferlist* outbl,
                       std::string* outs) {
  if (cmd.find(R"("blocklistop":"add")") != std::string::npos) {
    if (!setting("FAULT_NO_FENCE").empty()) return 0;
    durable_step();
  }
  return call_next<int>(here(), this, &cmd, &inbl, outbl, outs);
}

}  // namespace librados

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" size_t fwrite(const void* data, size_t size, size_t count, FILE* stream) {
  const auto written = call_next<size_t>(here(), data, size, count, stream);
  after_writing({static_cast<const char*>(data), size * count}, stream);
  return written;
}

extern "C" XXH128_hash_t XXH3_128bits_withSeed(const void* data, size_t size, XXH64_hash_t seed) {
  if (!setting("FAULT_NO_HASH").empty()) return {};
  return call_next<XXH128_hash_t>(here(), data, size, seed);
}

/// Later releases of spdlog call this one.
extern "C" size_t fwrite_unlocked(const void* data, size_t size, size_t count, FILE* stream) {
  const auto written = call_next<size_t>(here(), data, size, count, stream);
  after_writing({static_cast<const char*>(data), size * count}, stream);
  return written;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
