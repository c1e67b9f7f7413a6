// What all the measurements of one run share.
#pragma once

#include <array>

#include "base/output.h"
#include "base/wait.h"
#include "bench/report.h"
#include "ceph/cluster.h"

namespace specreds::bench {

inline constexpr std::uint64_t kKiB = 1024;
inline constexpr std::uint64_t kMiB = 1024 * kKiB;
inline constexpr std::uint64_t kGiB = 1024 * kMiB;
inline constexpr std::uint32_t kBlockBytes = 4096;

struct ObjectSize {
  const char* name;
  const char* key;  ///< For the names of files.
  std::uint32_t bytes;
};
inline constexpr std::array kObjectSizes{ObjectSize{"4 MiB objects", "4m", 4 * kMiB},
                                         ObjectSize{"64 KiB objects", "64k", 64 * kKiB}};

struct Session {
  CephArguments ceph;
  Cluster cluster;
  std::string pool;
  unsigned rounds;
  Report report;
};

/// Throws if the user has pressed Ctrl-C since catch_interrupts().
void check_interrupt();
void catch_interrupts();

/// Shows a measurement's progress, and is where it can be interrupted.
class Steps {
 public:
  Steps(const std::string& title, std::size_t total) : bar_(title, true), total_(total) {
    bar_.update(0, total_);
  }
  void next() {
    check_interrupt();
    ++done_ == total_ ? bar_.finish() : bar_.update(done_, total_);
  }

 private:
  ProgressBar bar_;
  std::size_t total_;
  std::size_t done_ = 0;
};

inline double milliseconds(Clock::duration length) {
  return std::chrono::duration<double, std::milli>(length).count();
}

template <class Work>
double milliseconds_for(Work work) {
  const auto start = Clock::now();
  work();
  return milliseconds(Clock::now() - start);
}

}  // namespace specreds::bench
