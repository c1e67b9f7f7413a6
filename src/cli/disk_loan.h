// A service's disk, lent to an operator's command. The monitor stops the service, and starts it
// again afterwards. If this process dies, the monitor ends the loan once the disk has gone quiet.
#pragma once

#include "base/thread.h"
#include "cli/service_access.h"

namespace specreds::cli {

/// To the monitor it is a repair. The calls throw Error.
class DiskLoan {
 public:
  /// Returns once the monitor has stopped the service, and has saved that the disk is this
  /// command's.
  DiskLoan(ServiceAccess& access, bool leave_data, std::chrono::seconds limit);
  /// Calls it off, unless it has been ended.
  ~DiskLoan();
  DiskLoan(const DiskLoan&) = delete;
  DiskLoan& operator=(const DiskLoan&) = delete;

  [[nodiscard]] const failover::Placement& placement() const { return placement_; }
  /// Where the command may start a container with the disk.
  [[nodiscard]] const failover::Instance& instance() const { return placement_.repair->instance; }
  /// From now on a container may be at work, so only end() or the monitor ends it.
  void keep_if_lost() { calls_off_ = false; }
  /// False if somebody else had ended it already.
  bool end();
  /// Says how the service fares after the end. False if it does not start.
  bool await_restart();

 private:
  void tell(failover::Command news) const;

  ServiceAccess& access_;
  const std::string token_;
  const std::chrono::seconds limit_;
  failover::Placement placement_;
  bool calls_off_ = true;
  Thread heartbeat_;
};

}  // namespace specreds::cli
