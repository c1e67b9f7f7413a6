// The disks that are compared. All are driven through librbd's C API, stock or patched.
#pragma once

#include <functional>
#include <memory>
#include <span>

#include "bench/session.h"

namespace specreds::bench {

enum class Side {
  kStock,  ///< With its cache off and the lock held.
  kParent,
  kChild
};

/// The installed librbd_specreds, or the one that was built with this program.
std::string patched_library();

/// One open image, on a connection of its own.
class Target {
 public:
  using Completion = std::function<void(int)>;

  Target(const Cluster& cluster, const ImageSpec& spec, Side side);
  ~Target();
  Target(const Target&) = delete;
  Target& operator=(const Target&) = delete;

  void read(std::uint64_t offset, std::span<char> target, Completion done);
  void write(std::uint64_t offset, std::span<const char> data, Completion done);

  /// Starts one request at each offset at once. Returns the milliseconds until the last is done.
  double time_batch(bool writing, std::span<const std::uint64_t> offsets,
                    std::uint32_t bytes = kBlockBytes);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

/// Data that does not compress.
std::span<const char> noise(std::size_t bytes);

}  // namespace specreds::bench
