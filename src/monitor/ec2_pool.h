// Hosts that are found on EC2 by their tag. For the loop thread.
#pragma once

#include <set>

#include "config/config.h"
#include "monitor/lease.h"
#include "monitor/runtime.h"

namespace specreds {

class Ec2Pool {
 public:
  /// An instance's labels are in this tag, with commas between them.
  static constexpr const char* kLabelsTag = "specreds:labels";

  Ec2Pool(std::shared_ptr<Ec2> ec2, std::shared_ptr<const Lease> lease, Task on_change);

  static HostConfig host_of(const Ec2Instance& instance, const Ec2Config& config);

  /// The running instances, named by their ids.
  [[nodiscard]] const std::vector<HostConfig>& hosts() const { return running_; }
  /// False until EC2 has first answered or failed.
  [[nodiscard]] bool is_known() const { return known_; }
  [[nodiscard]] const std::string& problem() const { return problem_; }

  /// Starts a stopped instance with these labels, unless one is on its way. `is_ready` says whether
  /// a host has arrived.
  void start_spare(const std::set<std::string>& labels,
                   const std::function<bool(const std::string&)>& is_ready);

 private:
  struct Starting {
    HostConfig host;
    Clock::time_point give_up_at;
  };

  void discover();
  void on_discovered(const std::vector<Ec2Instance>& instances);
  void note(const std::string& problem);

  std::shared_ptr<Ec2> ec2_;
  std::shared_ptr<const Lease> lease_;
  Task on_change_;
  std::vector<HostConfig> running_;
  std::vector<HostConfig> stopped_;
  std::map<std::string, Starting> starting_;
  bool known_ = false;
  bool discovering_ = false;
  Clock::time_point next_discovery_;
  Clock::time_point next_start_;
  std::string problem_;
  Scope scope_;
};

}  // namespace specreds
