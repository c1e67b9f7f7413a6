#include "cli/disk_loan.h"

#include "base/random.h"
#include "base/thread.h"

namespace specreds::cli {
namespace {

constexpr auto kRepairHeartbeat = 2s;

}  // namespace

DiskLoan::DiskLoan(ServiceAccess& access, bool leave_data, std::chrono::seconds limit)
    : access_(access), token_(fmt::format("{:016x}", random_id())), limit_(limit) {
  using failover::Command;
  access.order({.command = Command::kRepair, .leave_data = leave_data, .token = token_});
  fmt::print(stderr, "Stopping {}. It starts again when the command ends.\n",
             access.service().name);
  heartbeat_ = Thread("heartbeat", [this](const std::stop_token& stop) {
    while (pause_unless_stopped(kRepairHeartbeat, stop)) tell(Command::kKeepRepair);
  });
  try {
    const bool granted = wait_until(limit, [&] {
      access.order({.command = Command::kKeepRepair, .token = token_});
      placement_ = access.placement();
      return placement_.repair && placement_.repair->owner == token_;
    });
    if (!granted)
      fail(ETIMEDOUT, "the disk is not free after {} s; see: specreds status", limit.count());
  } catch (const Error&) {
    tell(Command::kCancelRepair);
    throw;
  }
}

DiskLoan::~DiskLoan() {
  if (calls_off_) tell(failover::Command::kCancelRepair);
}

void DiskLoan::tell(failover::Command news) const {
  try {
    access_.order({.command = news, .token = token_});
  } catch (const std::exception&) {  // The leader may be changing, or the repair is over already.
  }
}

bool DiskLoan::end() {
  calls_off_ = false;
  heartbeat_ = {};
  const auto current = access_.placement().repair;
  if (!current || current->owner != token_) return false;
  tell(failover::Command::kEndRepair);
  return true;
}

bool DiskLoan::await_restart() {
  Json status;
  auto has_failed = [&] {
    const Json exit = status.value("last_exit", Json());
    return !exit.is_null() && exit.at("serial") > instance().serial;
  };
  const bool settled = wait_until(limit_, [&] {
    status = access_.status();
    return status["state"] == "paused" || has_failed() || is_serving(status);
  });
  const std::string& name = access_.service().name;
  if (has_failed()) {
    fmt::print(stderr, "{0} still does not start; see: specreds logs {0}\n", name);
  } else {
    fmt::print(stderr, "{} is {}{}\n", name, status["state"].get<std::string>(),
               status["state"] == "paused" ? "; to start it, run: specreds resume " + name : "");
  }
  return settled && !has_failed();
}

}  // namespace specreds::cli
