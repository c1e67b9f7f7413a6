#include "monitor/service_runner.h"

namespace specreds {

using failover::Verb;

namespace {

constexpr std::size_t kLinesInTheStatus = 20;
constexpr std::size_t kStatusLineBytes = 300;
constexpr std::size_t kStoredLineBytes = 1000;

Ending masked(const Ending& ending, const Mask& mask, std::size_t lines, std::size_t line_bytes) {
  Ending safe{ending.exit_code, ending.out_of_memory};
  const auto& all = ending.last_lines;
  for (std::size_t i = all.size() - std::min(lines, all.size()); i < all.size(); ++i) {
    safe.last_lines.push_back(mask.apply(all[i], line_bytes));
  }
  return safe;
}

/// Figures stay out of it, so that it is logged once.
std::string replication_problem(const ServiceConfig& service, const Replication& replica) {
  const std::string cause =
      replica.problem.empty() ? "" : " (the other site: " + replica.problem + ")";
  if (replica.state.empty() == is_remote(service.commit)) {
    return "its new commit mode is not in effect yet; run: specreds switchover " + service.name;
  }
  if (replica.state == "unprotected")
    return "UNPROTECTED: the other site is not keeping up" + cause;
  if (replica.state == "copying")
    return "UNPROTECTED until the copy to the other site ends" + cause;
  if (replica.state == "waiting") return "replies are waiting for the other site" + cause;
  return replica.problem.empty() ? "" : "the other site: " + replica.problem;
}

}  // namespace

ServiceRunner::ServiceRunner(std::shared_ptr<Executor> executor, failover::Placement placement,
                             HostPool& pool, Callbacks callbacks)
    : executor_(std::move(executor)),
      pool_(pool),
      callbacks_(std::move(callbacks)),
      machine_(executor_->policy(), std::move(placement), *this, Clock::now()) {}

ServiceRunner::~ServiceRunner() {
  pool_.place(service().name, hosts_, {});
  pool_.keep_image(service().name, std::nullopt);
}

void ServiceRunner::reload(std::shared_ptr<Executor> executor) {
  executor_ = std::move(executor);
  machine_.on_reload(Clock::now(), executor_->policy());
}

void ServiceRunner::stand(const replica::Standing& standing) {
  standing_ = standing;
  machine_.on_duty(standing.duty, standing.term, standing.routing != replica::Routing::kForbidden);
}

std::optional<bool> ServiceRunner::reaches_other_site(const std::string& host) const {
  const HostWatcher* watcher = is_remote(service().commit) ? pool_.find(host) : nullptr;
  return watcher == nullptr ? std::nullopt : watcher->reaches_other_site();
}

std::optional<failover::Result> ServiceRunner::withhold(const failover::Action& action) const {
  const std::uint64_t serial = action.instance.serial;
  if (standing_.routing == replica::Routing::kAllowed) return std::nullopt;
  // It might not be allowed to let them in again.
  if (action.verb == Verb::kDetain) return failover::Result{action, true};
  if (action.verb != Verb::kCut && action.verb != Verb::kRoute) return std::nullopt;
  if (serial == last_routed_) return failover::Result{action, true};
  if (standing_.routing == replica::Routing::kOnce) return std::nullopt;
  return failover::Result{action, false,
                          "clients are not routed while the other site could be serving"};
}

void ServiceRunner::report(failover::HostReport report) {
  const failover::Placement& placement = machine_.placement();
  for (auto& [serial, seen] : report.instances) {
    if (!seen.ending) continue;
    const bool is_current = (placement.primary && placement.primary->serial == serial) ||
                            (placement.backup && placement.backup->serial == serial);
    if (is_current && !machine_.is_guess(serial)) keep_output(report.host, serial, *seen.ending);
    seen.ending = masked(*seen.ending, service().mask, kLinesInTheStatus, kStatusLineBytes);
  }
  machine_.on_report(Clock::now(), report);
  advance();
}

bool ServiceRunner::notice_silence(const std::string& host) {
  if (!machine_.on_silence(Clock::now(), host)) return false;
  log::info(service().name, "{} is silent, so a backup starts early", host);
  advance();
  return true;
}

void ServiceRunner::keep_output(const std::string& host, std::uint64_t serial,
                                const Ending& ending) {
  if (serial <= last_exited_) return;
  last_exited_ = serial;
  callbacks_.on_exit(
      failover::Exit{host, serial, masked(ending, service().mask, SIZE_MAX, kStoredLineBytes)});
}

void ServiceRunner::review_hosts() {
  host_problems_ = pool_.problems_for(service(), image_);
}

void ServiceRunner::set_chore_problems(std::vector<std::string> problems) {
  if (std::exchange(chore_problems_, std::move(problems)) != chore_problems_) publish();
}

std::string ServiceRunner::command(const failover::Order& order) {
  std::string refusal = machine_.on_command(Clock::now(), order);
  advance();
  return refusal;
}

void ServiceRunner::advance() {
  for (const failover::Action& action : machine_.advance(Clock::now())) dispatch(action);
  if (image_ != machine_.placement().image) {
    image_ = machine_.placement().image;
    pool_.keep_image(service().name, image_);
    review_hosts();
  }
  publish();
  if (status_.needs_host) pool_.start_spare(service());
  if (machine_.next_wakeup() >= alarm_) return;
  alarm_ = machine_.next_wakeup();
  scope_.at(alarm_, [this, time = alarm_] {
    if (time != alarm_) return;  // An earlier alarm has taken its place.
    alarm_ = failover::Time::max();
    advance();
  });
}

void ServiceRunner::dispatch(const failover::Action& action) {
  if (action.verb == Verb::kRecord) return callbacks_.on_episode(*action.episode);
  if (const auto result = withhold(action)) {
    return scope_.after(0ms, [this, result] { on_result(*result); });
  }
  if (action.verb == Verb::kDetain) last_routed_ = 0;
  const bool routine = action.verb == Verb::kProbe || action.verb == Verb::kInspect ||
                       action.verb == Verb::kSave || action.verb == Verb::kRoute ||
                       action.verb == Verb::kConsult || action.verb == Verb::kExamine ||
                       action.verb == Verb::kTestCeph;
  // A retry is not news.
  if (!routine && std::exchange(last_logged_[action.verb], action.instance.serial + 1) !=
                      action.instance.serial + 1) {
    const auto& instance = action.instance;
    log::info(service().name, "{}{}{}", action.is_final ? "final " : "", name_of(action.verb),
              instance.serial == 0
                  ? ""
                  : fmt::format(" for instance {} on {}", instance.serial, instance.host));
  }
  Target target;
  if (const HostWatcher* host = pool_.find(action.instance.host)) {
    target = {host->docker(), host->config().ec2_instance};
  }
  if (action.verb == Verb::kProbe)
    return executor_->probe(scope_, action, target,
                            [this](const auto& result) { on_result(result); });
  scope_.offload(
      [executor = executor_, action, target] { return executor->perform(action, target); },
      [this, action](std::optional<failover::Result> result, const std::string& error) {
        on_result(result ? *result : failover::Result{action, false, error});
      });
}

void ServiceRunner::on_result(const failover::Result& result) {
  const failover::Action& action = result.action;
  if (action.verb == Verb::kProbe && action.instance.serial == status_.serial &&
      status_.state != "starting") {
    callbacks_.on_probe(result.ok || result.finding == Finding::kAlive);
  }
  if (!result.ok && (action.is_guess || action.verb == Verb::kConfirm))
    log::info(service().name, "the early start came to nothing: {}", result.message);
  if (result.ending) keep_output(action.instance.host, action.instance.serial, *result.ending);
  if (action.verb == Verb::kRoute && result.ok) last_routed_ = action.instance.serial;
  if (HostWatcher* host = pool_.find(action.instance.host)) {
    if (action.verb == Verb::kStop) host->survey_now();
    if (action.verb == Verb::kStart && !result.ok) host->recheck_image(service().container.image);
  }
  machine_.on_result(Clock::now(), result);
  advance();
}

void ServiceRunner::publish() {
  failover::Status status = machine_.status();
  if (status.needs_host && pool_.is_known())
    status.problems.emplace_back("no host is free to run it");
  if (status.needs_host && !pool_.problem().empty()) status.problems.push_back(pool_.problem());
  status.problems.insert(status.problems.end(), host_problems_.begin(), host_problems_.end());
  status.problems.insert(status.problems.end(), chore_problems_.begin(), chore_problems_.end());
  for (const std::string& problem :
       {status.replication ? replication_problem(service(), *status.replication) : "",
        standing_.problem}) {
    if (!problem.empty()) status.problems.push_back(problem);
  }
  if (status == status_) return;
  for (const std::string& problem : status.problems) {
    if (std::count(status_.problems.begin(), status_.problems.end(), problem) == 0) {
      log::warning(service().name, "{}", problem);
    }
  }
  if (status.state != status_.state) {
    log::info(service().name, "is {}{}", status.state,
              status.primary.empty() ? "" : ", with its primary on " + status.primary);
    // What another instance said would later pass for this one's last words.
    const bool serves = status.state == "healthy" || status.state == "degraded";
    if (serves && status.serial != last_exited_) callbacks_.on_exit(std::nullopt);
  }
  status_ = std::move(status);
  std::set<std::string> hosts{status_.primary, status_.backup, status_.guess,
                              status_.repair ? status_.repair->instance.host : ""};
  hosts.erase("");
  pool_.place(service().name, hosts_, hosts);
  hosts_ = std::move(hosts);
  callbacks_.on_status(status_);
}

}  // namespace specreds
