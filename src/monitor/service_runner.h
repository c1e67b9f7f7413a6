// Feeds one service's state machine, and hands its actions to workers. For the loop thread.
#pragma once

#include "failover/failover.h"
#include "monitor/executor.h"
#include "monitor/host_pool.h"
#include "replica/standing.h"

namespace specreds {

class ServiceRunner : private failover::Hosts {
 public:
  struct Callbacks {
    std::function<void(const failover::Status&)> on_status;
    std::function<void(const failover::Episode&)> on_episode;
    std::function<void(bool answered)> on_probe;
    /// With more of its lines than the status has.
    std::function<void(const std::optional<failover::Exit>&)> on_exit;
  };

  ServiceRunner(std::shared_ptr<Executor> executor, failover::Placement placement, HostPool& pool,
                Callbacks callbacks);
  ~ServiceRunner() override;
  ServiceRunner(const ServiceRunner&) = delete;
  ServiceRunner& operator=(const ServiceRunner&) = delete;

  void reload(std::shared_ptr<Executor> executor);
  void stand(const replica::Standing& standing);
  void report(failover::HostReport report);
  /// Returns whether a backup starts for that.
  bool notice_silence(const std::string& host);
  /// What the hosts have may have changed.
  void review_hosts();
  /// What its snapshots and drills have to report.
  void set_chore_problems(std::vector<std::string> problems);
  /// Returns why not, or "".
  std::string command(const failover::Order& order);
  void advance();

  [[nodiscard]] const failover::Status& status() const { return status_; }
  [[nodiscard]] const std::string& last_aborted() const { return machine_.last_aborted(); }
  [[nodiscard]] const ServiceConfig& service() const { return executor_->service(); }

 private:
  [[nodiscard]] bool is_up(const std::string& host) const override { return pool_.is_up(host); }
  [[nodiscard]] bool can_guess(const std::string& host) const override {
    return pool_.find(host)->can_guess();
  }
  [[nodiscard]] std::optional<bool> reaches_other_site(const std::string& host) const override;
  [[nodiscard]] std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& image) const override {
    return pool_.pick(service(), acceptable, image);
  }

  void dispatch(const failover::Action& action);
  /// What to take for the result of a Cut or a Route that this site may not make now.
  std::optional<failover::Result> withhold(const failover::Action& action) const;
  void on_result(const failover::Result& result);
  void keep_output(const std::string& host, std::uint64_t serial, const Ending& ending);
  void publish();

  std::shared_ptr<Executor> executor_;
  HostPool& pool_;
  Callbacks callbacks_;
  failover::Failover machine_;
  failover::Status status_;
  replica::Standing standing_;
  std::uint64_t last_routed_ = 0;
  std::uint64_t last_exited_ = 0;
  std::set<std::string> hosts_;
  std::optional<ContainerImage> image_;  // As the pool knows it.
  std::vector<std::string> host_problems_;
  std::vector<std::string> chore_problems_;
  std::map<failover::Verb, std::uint64_t> last_logged_;  // One more than the serial.
  failover::Time alarm_ = failover::Time::max();
  Scope scope_;
};

}  // namespace specreds
