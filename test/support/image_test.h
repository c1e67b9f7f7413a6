// A fixture for tests that run inside the sandbox: one scratch image on real Ceph.
#pragma once

#include <gtest/gtest.h>

#include <future>
#include <random>

#include "base/error.h"
#include "ceph/connection.h"
#include "disk/disk.h"
#include "disk/superposition.h"

namespace specreds::test {

inline constexpr std::uint64_t kKiB = 1024;
inline constexpr std::uint64_t kMiB = 1024 * kKiB;

/// Runs the stock rbd or another command, and returns what it printed.
std::string shell(const std::string& words);

std::future<int> start_write(Disk& disk, std::uint64_t offset, const std::string& data);
inline int write(Disk& disk, std::uint64_t offset, const std::string& data) {
  return start_write(disk, offset, data).get();
}
/// The bytes, or "error N".
std::string read(Disk& disk, std::uint64_t offset, std::size_t length);

/// Where they first differ.
testing::AssertionResult same_bytes(const std::string& actual, const std::string& expected);

/// The errno and the message of the Error that `call` throws.
template <class Call>
testing::AssertionResult fails_with(int code, const std::string& words, Call call) {
  try {
    call();
    return testing::AssertionFailure() << "it succeeded";
  } catch (const Error& error) {
    if (error.code() == code && std::string(error.what()).find(words) != std::string::npos)
      return testing::AssertionSuccess();
    return testing::AssertionFailure() << error.code() << ": " << error.what();
  }
}

/// Runs batches of overlapping writes, discards and reads, and keeps `model` up to date.
void random_io(Disk& disk, std::string& model, std::mt19937_64& random, int batches);

/// While it lives, every pool counts as full. So a test that has one needs "Full" in its name,
/// which makes it run alone.
class FullCluster {
 public:
  explicit FullCluster(const Cluster& cluster);
  ~FullCluster();
  FullCluster(const FullCluster&) = delete;
  FullCluster& operator=(const FullCluster&) = delete;

 private:
  void set_full(bool full);

  std::shared_ptr<librados::Rados> rados_;
};

class ImageTest : public testing::Test {
 protected:
  ImageTest();
  void TearDown() override;

  /// `options` are those of `rbd create`.
  void create(std::uint64_t bytes, const std::string& options = "");
  Superposition& control();
  std::unique_ptr<Disk> open(Role role = Role::kParent) {
    return std::make_unique<Disk>(cluster, spec, DiskOptions{role});
  }
  void wait_for_fold() {
    control().finish_fold(control().state().last_promoted, cluster, [](const auto&) {});
  }
  /// Makes the object map say that no object exists. Nobody may hold the lock.
  void empty_the_object_map();
  /// Through stock `rbd export`.
  std::string exported(const std::string& snapshot = "");
  /// The image's overlays and indexes, with their locator keys.
  std::map<std::string, std::string> leftovers();

  const Cluster cluster;
  ImageSpec spec;
  std::mt19937_64 random;

 private:
  std::unique_ptr<Superposition> control_;
};

}  // namespace specreds::test
