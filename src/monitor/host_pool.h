// All the hosts, and which services are on each. For the loop thread.
#pragma once

#include "monitor/ec2_pool.h"
#include "monitor/host_watcher.h"

namespace specreds {

class HostPool {
 public:
  struct Callbacks {
    std::function<void(const std::string& service, const failover::HostReport&)> on_report;
    Task on_change;
    /// Returns whether the service starts a backup for that.
    std::function<bool(const std::string& service, const std::string& host)> on_silence;
  };

  HostPool(std::shared_ptr<const Lease> lease, Callbacks callbacks)
      : lease_(std::move(lease)), callbacks_(std::move(callbacks)) {}

  void configure(std::shared_ptr<const Config> config);

  /// Null if there is no such host.
  [[nodiscard]] HostWatcher* find(const std::string& host) const;
  /// A host that has not been heard from yet gets the benefit of the doubt.
  [[nodiscard]] bool is_up(const std::string& host) const;
  /// Whether every host has been heard from, or has failed to answer.
  [[nodiscard]] bool is_known() const;
  /// The least loaded host that answers, and has the labels and the image. That is `image` if it is
  /// given. Only for a service that may not pull is the configured one a last resort.
  [[nodiscard]] std::optional<failover::Hosts::Choice> pick(
      const ServiceConfig& service, const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& image) const;
  /// Has the service's hosts fetch its primary's exact image too.
  void keep_image(const std::string& service, const std::optional<ContainerImage>& image);
  /// What the service's status should say of its hosts.
  [[nodiscard]] std::vector<std::string> problems_for(
      const ServiceConfig& service, const std::optional<ContainerImage>& image) const;
  /// Makes these the hosts on which the service has an instance.
  void place(const std::string& service, const std::set<std::string>& before,
             const std::set<std::string>& now);
  /// The service found no host.
  void start_spare(const ServiceConfig& service);

  [[nodiscard]] const std::shared_ptr<Ec2>& ec2() const { return ec2_; }
  [[nodiscard]] std::map<std::string, HostStatus> status() const;
  [[nodiscard]] std::string problem() const { return ec2_pool_ ? ec2_pool_->problem() : ""; }

 private:
  void update_watchers();
  void update_images();
  void distribute(const std::string& host, Clock::time_point asked, const Survey& survey);
  void tell_of_silence(const std::string& host);
  [[nodiscard]] std::size_t load(const std::string& host) const;

  std::shared_ptr<const Lease> lease_;
  Callbacks callbacks_;
  std::shared_ptr<const Config> config_;
  std::shared_ptr<Ec2> ec2_;
  std::unique_ptr<Ec2Pool> ec2_pool_;
  std::map<std::string, std::unique_ptr<HostWatcher>> watchers_;
  std::map<std::string, std::set<std::string>> residents_;
  std::map<std::string, ContainerImage> exact_images_;  // By service.
  std::set<std::string> early_starters_;
  bool images_to_update_ = false;
  /// Until then, a choice waits for hosts that have not been heard from, so that it is a fair one.
  Clock::time_point settling_until_ = Clock::now() + 1s;
  Scope scope_;
};

}  // namespace specreds
