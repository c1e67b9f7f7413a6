#include "failover/failover.h"

namespace specreds::failover {
namespace {

/// A repair's command speaks every two seconds. This also outlasts a change of leader.
constexpr Duration kOperatorGoneAfter{20'000};
/// Lets that command read the exit code of a container that has ended.
constexpr Duration kOperatorDoneAfter{6000};
/// Without its operator, a repair goes on for as long as it uses the disk.
constexpr Duration kRepairIdleAfter{10'000};

}  // namespace

std::string Failover::on_command(Time now, const Order& order) {
  now_ = now;
  if (duty_ == Duty::kStandby) return "the other site is the active one";
  switch (order.command) {
    case Command::kPause:
    case Command::kResume:
      placement_.paused = order.command == Command::kPause;
      return "";
    case Command::kSwitchover:
    case Command::kFailover:
    case Command::kRestart:
      return request_move(order);
    case Command::kAcceptDisk:
    case Command::kRepair:
      return request_vacancy(order);
    case Command::kAbort:
      return abort_wait();
    case Command::kAbortCut:
      if (!placement_.proven || exposure_ != Exposure::kNone) return "it is not waiting for a cut";
      exposure_ = Exposure::kCut;
      return "";
    case Command::kKeepRepair:
    case Command::kEndRepair:
    case Command::kCancelRepair:
      break;
  }
  const bool begun = placement_.repair && placement_.repair->owner == order.token;
  if (!begun && !(request_ && request_->token == order.token)) return "that repair is over";
  operator_heard_ = now;
  if (order.command == Command::kKeepRepair) return "";
  if (begun) {
    end_repair(order.command == Command::kEndRepair ? "its command has ended"
                                                    : "its command could not be started");
  } else {
    request_.reset();
  }
  return "";
}

std::string Failover::request_move(const Order& order) {
  if (placement_.paused) return "the service is paused";
  if (placement_.repair || (request_ && request_->vacates())) return "it is being repaired";
  if (order.command == Command::kSwitchover && order.force &&
      (!placement_.proven || !primary_failure().empty())) {
    // There is nothing to stop, so all that is left of it is the change of image.
    placement_.image.reset();
    quiet_until_ = {};
    return "";
  }
  const std::string hint = "; to give up on it, run: specreds abort " + policy_.name;
  if (!placement_.primary || !placement_.proven) return "the service has not started yet" + hint;
  if (placement_.backup && !is_final_ && !request_ && order.command == Command::kFailover &&
      (order.host.empty() || order.host == placement_.backup->host)) {
    request_ = Request{order, now_};  // The backup keeps its head start.
    return "";
  }
  if (placement_.backup || request_) return "a failover is already under way" + hint;
  if (!placement_.data_outside.empty() && !order.leave_data) return data_outside_problem();
  if (const std::string doubt = doubt_of_probe(order.command); !doubt.empty() && !order.force) {
    return doubt + " (" + primary_.miss +
           "), so its successor might never be found ready; mend the probe, or add --force";
  }
  if (order.command != Command::kFailover && !primary_failure().empty()) {
    return "the primary is failing, so it cannot be stopped cleanly";
  }
  std::string host = placement_.primary->host;
  if (order.command != Command::kRestart && !order.in_place) {
    if (order.host == host) return "the primary is already on " + host;
    const auto choice = pick_among(
        [&](const std::string& name) {
          return (order.host.empty() || name == order.host) && is_free(name, true);
        },
        order.command == Command::kSwitchover ? std::nullopt : placement_.image);
    if (!choice) {
      return order.host.empty() ? "no other host can run it" : order.host + " cannot run it now";
    }
    host = choice->name;
  }
  request_ = Request{order, now_};
  preferred_host_ = host;
  quiet_until_ = {};
  return "";
}

std::string Failover::doubt_of_probe(Command command) const {
  if (suspicion_.finding() == Finding::kBlind) return "the probe cannot run";
  if (suspicion_.is_vouched_for() && suspicion_.clients() != Clients::kIgnored)
    return "clients reach the primary, but the probe does not";
  const bool needs_backup = command == Command::kFailover;
  return needs_backup && suspicion_.finding() == Finding::kAlive ? "the probe gets an error" : "";
}

bool Failover::serves_out_of_reach() const {
  return placement_.proven && primary_failure().empty() && !hosts_.is_up(placement_.primary->host);
}

std::string Failover::request_vacancy(const Order& order) {
  if (placement_.repair || (request_ && request_->command == Command::kRepair)) {
    return "another operator is repairing it; wait for that, or kill their command with: specreds "
           "abort " +
           policy_.name;
  }
  if (request_) return "a move is under way";
  if (order.token.empty()) return "the command has no token";
  if (order.command == Command::kAcceptDisk &&
      (order.token == placement_.disk_id || placement_.disk_id.empty())) {
    return "that is its disk already";
  }
  if (!placement_.data_outside.empty() && !order.leave_data) return data_outside_problem();
  if (serves_out_of_reach()) {
    return "the primary is well, but its host's Docker or volume driver cannot be reached to stop "
           "it";
  }
  request_ = Request{order, now_};
  operator_heard_ = now_;
  return "";
}

std::string Failover::abort_wait() {
  const std::string cause = "an operator gave up on it";
  if (placement_.repair) {
    last_aborted_ =
        "the repair on " + placement_.repair->instance.host + ", whose command is killed";
    end_repair(cause);
  } else if (placement_.backup && stage_ <= Stage::kRace) {
    last_aborted_ = "the backup on " + placement_.backup->host + ", which was not ready";
    blame(placement_.backup->host);
    abort_speculation("aborted", cause);
  } else if (placement_.primary && !placement_.proven) {
    last_aborted_ = "the start on " + placement_.primary->host + ", which was not ready";
    blame(placement_.primary->host);
    drop_primary();
  } else if (request_) {
    last_aborted_ = request_->vacates() ? "the request for the disk" : "the requested move";
  } else if (now_ < quiet_until_) {
    last_aborted_ = "the pause before the next try";
  } else {
    const bool cutting = placement_.proven && exposure_ == Exposure::kNone;
    return cutting ? "it waits only for the cut, which --cut gives up on"
                   : "it is not waiting for an instance, a move or a repair";
  }
  request_.reset();
  quiet_until_ = {};
  return "";
}

bool Failover::is_examining_before_move() const {
  if (request_ ? request_->stopped || request_->leave_data : !alone_since_) return false;
  return placement_.proven && primary_failure().empty() && hosts_.is_up(placement_.primary->host) &&
         primary_.examined.value_or(Time()) < (request_ ? request_->made : *alone_since_);
}

void Failover::vacate_disk() {
  if (request_->command == Command::kRepair && reached(operator_heard_ + kOperatorGoneAfter)) {
    return request_.reset();
  }
  if (!request_->stopped && serves_out_of_reach()) return request_.reset();
  if (placement_.primary) {
    const bool can_stop =
        hosts_.is_up(placement_.primary->host) && !primary_.ended && primary_.start_error.empty();
    if (can_stop && !request_->stopped) return;
    preferred_host_ = placement_.primary->host;
    drop_primary();
  }
  if (request_->command == Command::kAcceptDisk) {
    placement_.disk_id = request_->token;
    disk_.reset();
    space_.reset();
    episode_.reset();
    begin_episode("start", "an operator accepted another image as its disk");
  } else {
    if (!disk_ || disk_->open_generation != 0 || duty_ != Duty::kActive) return;
    const auto host = host_for_parent();
    if (!host) return;
    episode_.reset();
    begin_episode("repair", "");
    placement_.repair = Repair{new_instance(*host), request_->token};
    announce(placement_.repair->instance);
    repair_ = {.started = now_};
  }
  request_.reset();
  quiet_until_ = {};
  failed_parents_ = 0;
}

void Failover::tend_repair() {
  if (duty_ == Duty::kStandby) return end_repair("the other site was promoted");
  if (repair_.ending && reached(operator_heard_ + kOperatorDoneAfter)) {
    return end_repair("its command has ended");
  }
  if (!reached(operator_heard_ + kOperatorGoneAfter)) return;
  // On a host that cannot be asked, it may be in the middle of its work.
  if (hosts_.is_up(placement_.repair->instance.host) &&
      (repair_.ended || repair_.disk_idle >= kRepairIdleAfter)) {
    end_repair("its operator was gone, and nothing used the disk");
  }
}

void Failover::end_repair(const std::string& cause) {
  const Instance old = std::exchange(placement_.repair, std::nullopt)->instance;
  strays_[old.serial] = {old.host};
  preferred_host_ = old.host;
  avoid_until_.clear();
  failed_starts_.forget();
  last_start_failure_.clear();
  recorded_failure_.reset();
  last_exit_.reset();
  strays_since_ = now_;
  episode_->cause = cause;
  end_episode();
}

}  // namespace specreds::failover
