#include "monitor/ec2_pool.h"

#include "base/text.h"

namespace specreds {
namespace {

constexpr auto kDiscoverEvery = 30s;
constexpr auto kDiscoverWhileWaiting = 2s;
constexpr auto kBootLimit = 5min;
constexpr auto kRetryStart = 5s;

}  // namespace

Ec2Pool::Ec2Pool(std::shared_ptr<Ec2> ec2, std::shared_ptr<const Lease> lease, Task on_change)
    : ec2_(std::move(ec2)), lease_(std::move(lease)), on_change_(std::move(on_change)) {
  discover();
}

HostConfig Ec2Pool::host_of(const Ec2Instance& instance, const Ec2Config& config) {
  HostConfig host{instance.id,
                  instance.private_address,
                  {instance.private_address, config.docker_port},
                  {},
                  instance.id};
  if (const auto tag = instance.tags.find(kLabelsTag); tag != instance.tags.end()) {
    for (const std::string& label : split(tag->second, ", ")) host.labels.insert(label);
  }
  return host;
}

void Ec2Pool::discover() {
  scope_.after(kDiscoverWhileWaiting, [this] { discover(); });
  if (discovering_ || Clock::now() < next_discovery_) return;
  discovering_ = true;
  scope_.offload(
      [ec2 = ec2_] { return ec2->pool_instances(); },
      [this](const std::optional<std::vector<Ec2Instance>>& instances, const std::string& error) {
        discovering_ = false;
        known_ = true;
        // On failure the last list stands: the hosts do not need EC2's API to work.
        if (instances) on_discovered(*instances);
        note(error);
      });
}

void Ec2Pool::on_discovered(const std::vector<Ec2Instance>& instances) {
  running_.clear();
  stopped_.clear();
  for (const Ec2Instance& instance : instances) {
    if (!is_plain_name(instance.id) || !is_ip_address(instance.private_address)) continue;
    const HostConfig host = host_of(instance, ec2_->config());
    if (instance.state == "pending")
      starting_.emplace(host.name, Starting{host, Clock::now() + kBootLimit});
    if (instance.state == "running") running_.push_back(host);
    if (instance.state == "stopped") stopped_.push_back(host);
  }
  const bool waiting = std::any_of(starting_.begin(), starting_.end(), [&](const auto& entry) {
    return Clock::now() < entry.second.give_up_at &&
           std::find(running_.begin(), running_.end(), entry.second.host) == running_.end();
  });
  next_discovery_ = Clock::now() + (waiting ? 0s : kDiscoverEvery);
}

void Ec2Pool::note(const std::string& problem) {
  if (std::exchange(problem_, problem) != problem && !problem.empty())
    log::warning("ec2", "{}", problem);
  on_change_();
}

void Ec2Pool::start_spare(const std::set<std::string>& labels,
                          const std::function<bool(const std::string&)>& is_ready) {
  std::erase_if(starting_, [&](const auto& entry) {
    return is_ready(entry.first) || Clock::now() > entry.second.give_up_at;
  });
  auto suits = [&](const HostConfig& host) { return host.has_labels(labels); };
  const bool on_its_way = std::any_of(starting_.begin(), starting_.end(),
                                      [&](const auto& entry) { return suits(entry.second.host); });
  const auto spare = std::find_if(stopped_.begin(), stopped_.end(), suits);
  if (on_its_way || spare == stopped_.end() || Clock::now() < next_start_) return;

  const std::string id = spare->name;
  log::info(id, "no host is free, so starting this spare");
  starting_[id] = {*spare, Clock::now() + kBootLimit};
  stopped_.erase(spare);  // If it does not start, another is tried first.
  scope_.offload(
      [ec2 = ec2_, lease = lease_, id] {
        ec2->start_instance(id, [&] { lease->check(); });
        return true;
      },
      [this, id](std::optional<bool> started, const std::string& error) {
        if (started) {
          next_discovery_ = {};
        } else {
          starting_.erase(id);
          next_start_ = Clock::now() + kRetryStart;
        }
        note(error);
      });
}

}  // namespace specreds
