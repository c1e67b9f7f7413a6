#include "monitor/host_pool.h"

namespace specreds {

void HostPool::configure(std::shared_ptr<const Config> config) {
  const auto before = std::exchange(config_, std::move(config));
  if (!before) scope_.at(settling_until_, callbacks_.on_change);
  if (before && before->tls != config_->tls) watchers_.clear();
  if (!before || before->ec2 != config_->ec2) {
    ec2_ = config_->ec2 ? std::make_shared<Ec2>(*config_->ec2) : nullptr;
    ec2_pool_.reset();
    if (ec2_ && !config_->ec2->pool_tag_key.empty()) {
      ec2_pool_ = std::make_unique<Ec2Pool>(ec2_, lease_, [this] {
        update_watchers();
        callbacks_.on_change();
      });
    }
  }
  update_watchers();
}

void HostPool::update_watchers() {
  std::map<std::string, HostConfig> wanted;
  std::set<std::string> addresses;
  auto add = [&](const std::vector<HostConfig>& hosts) {
    for (const HostConfig& host : hosts) {
      if (addresses.insert(host.address).second) wanted.emplace(host.name, host);
    }
  };
  add(config_->hosts);
  if (ec2_pool_) add(ec2_pool_->hosts());

  std::erase_if(watchers_, [&](const auto& entry) {
    const auto found = wanted.find(entry.first);
    return found == wanted.end() || found->second != entry.second->config();
  });
  for (const auto& [name, host] : wanted) {
    auto& watcher = watchers_[name];
    if (!watcher) {
      auto on_survey = [this, host_name = name](auto asked, const auto& survey) {
        distribute(host_name, asked, survey);
      };
      watcher = std::make_unique<HostWatcher>(
          host, config_->tls, HostWatcher::Callbacks{on_survey, callbacks_.on_change});
    }
    std::map<std::string, bool> images;
    for (const ServiceConfig& service : config_->services) {
      if (host.has_labels(service.host_labels))
        images[service.container.image] |= service.container.pull;
    }
    watcher->want_images(images);
  }
}

void HostPool::distribute(const std::string& host, Clock::time_point asked,
                          const HostWatcher::Survey& survey) {
  std::map<std::string, failover::HostReport> reports;
  for (const std::string& service : residents_[host]) reports[service];
  for (const auto& [name, state] : survey) {
    reports[name.service].instances[name.serial] = {state.running, state.mapped, state.held,
                                                    state.disk_stalled, state.replication};
  }
  for (auto& [service, report] : reports) {
    report.host = host;
    report.asked = asked;
    callbacks_.on_report(service, report);
  }
}

HostWatcher* HostPool::find(const std::string& host) const {
  const auto found = watchers_.find(host);
  return found == watchers_.end() ? nullptr : found->second.get();
}

bool HostPool::is_up(const std::string& host) const {
  const HostWatcher* watcher = find(host);
  if (watcher == nullptr) return ec2_pool_ && !ec2_pool_->is_known();
  return watcher->is_up() || !watcher->is_known();
}

bool HostPool::is_known() const {
  return (!ec2_pool_ || ec2_pool_->is_known()) &&
         std::all_of(watchers_.begin(), watchers_.end(),
                     [](const auto& entry) { return entry.second->is_known(); });
}

std::size_t HostPool::load(const std::string& host) const {
  const auto found = residents_.find(host);
  return found == residents_.end() ? 0 : found->second.size();
}

std::optional<failover::Hosts::Choice> HostPool::pick(
    const ServiceConfig& service, const std::function<bool(const std::string&)>& acceptable) const {
  if (Clock::now() < settling_until_ && !is_known()) return std::nullopt;
  const HostWatcher* best = nullptr;
  auto rank = [&](const HostWatcher& host) {
    return std::pair(host.is_doubtful(), load(host.config().name));
  };
  for (const auto& [name, host] : watchers_) {
    if (!host->is_up() || (best != nullptr && rank(*host) >= rank(*best))) continue;
    if (host->config().has_labels(service.host_labels) &&
        host->has_image(service.container.image) && acceptable(name)) {
      best = host.get();
    }
  }
  if (best == nullptr) return std::nullopt;
  return failover::Hosts::Choice{best->config().name, best->config().address};
}

void HostPool::place(const std::string& service, const std::set<std::string>& before,
                     const std::set<std::string>& now) {
  for (const std::string& host : before) residents_[host].erase(service);
  for (const std::string& host : now) residents_[host].insert(service);
}

void HostPool::start_spare(const ServiceConfig& service) {
  if (!ec2_pool_ || !is_known()) return;
  ec2_pool_->start_spare(service.host_labels, [&](const std::string& name) {
    const HostWatcher* host = find(name);
    return host != nullptr && host->is_up() && host->has_image(service.container.image);
  });
}

std::map<std::string, HostStatus> HostPool::status() const {
  std::map<std::string, HostStatus> all;
  for (const auto& [name, host] : watchers_) {
    all[name] = {host->config().address, host->is_up(), load(name), host->problems()};
  }
  return all;
}

}  // namespace specreds
