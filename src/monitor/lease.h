#pragma once

#include <atomic>

#include "base/error.h"
#include "base/wait.h"
#include "routes/route.h"

namespace specreds {

/// A leader's own view of its lease. Any thread may use it.
class Lease {
 public:
  static constexpr std::chrono::seconds kLength{6};
  static constexpr std::chrono::seconds kRenewEvery{1};

  /// `asked` is from before the request went to Ceph, so Ceph's view lasts longer than this one.
  void renewed(Clock::time_point asked) { usable_until_ = asked + kLength - kLeaseMargin; }
  void end() { usable_until_ = Clock::time_point(); }
  [[nodiscard]] bool usable() const { return Clock::now() < usable_until_.load(); }
  void check() const {
    if (!usable()) fail(ESTALE, "this monitor's lease is not current");
  }

 private:
  std::atomic<Clock::time_point> usable_until_;
};

}  // namespace specreds
