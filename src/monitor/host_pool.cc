#include "monitor/host_pool.h"

#include <fmt/format.h>

namespace specreds {
namespace {

/// A host's moment of silence must not start a storm. More at once would only slow each other, too.
constexpr int kMaxGuessesForAHost = 4;

bool has_exactly(const HostWatcher& host, const ServiceConfig& service,
                 const ContainerImage& image) {
  return host.has_image(service.container.image, image.content) ||
         host.has_image(image.reference(), image.content);
}

}  // namespace

void HostPool::configure(std::shared_ptr<const Config> config) {
  const auto before = std::exchange(config_, std::move(config));
  if (!before) scope_.at(settling_until_, callbacks_.on_change);
  early_starters_.clear();
  for (const ServiceConfig& service : config_->services) {
    if (service.policy.starts_early) early_starters_.insert(service.name);
  }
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
      auto on_silence = [this, host_name = name] { tell_of_silence(host_name); };
      watcher = std::make_unique<HostWatcher>(
          host, config_->tls, HostWatcher::Callbacks{on_survey, callbacks_.on_change, on_silence});
    }
  }
  update_images();
}

void HostPool::update_images() {
  images_to_update_ = false;
  for (const auto& [name, watcher] : watchers_) {
    std::map<std::string, HostWatcher::Want> images;
    for (const ServiceConfig& service : config_->services) {
      if (!watcher->config().has_labels(service.host_labels)) continue;
      auto want = [&](const std::string& image, bool may_pull) {
        images[image].may_pull |= may_pull;
        if (images[image].login.empty()) images[image].login = service.container.registry_login;
      };
      images[service.container.image].configured = true;
      want(service.container.image, service.container.pull);
      if (const auto exact = exact_images_.find(service.name); exact != exact_images_.end())
        want(exact->second.reference(), service.container.pull && !exact->second.digest.empty());
    }
    watcher->want_images(images);
  }
}

void HostPool::keep_image(const std::string& service, const std::optional<ContainerImage>& image) {
  exact_images_.erase(service);
  if (image) exact_images_[service] = *image;
  // One pass serves many changes.
  if (!std::exchange(images_to_update_, true)) scope_.after(100ms, [this] { update_images(); });
}

std::vector<std::string> HostPool::problems_for(const ServiceConfig& service,
                                                const std::optional<ContainerImage>& image) const {
  std::vector<std::string> lacking;
  std::vector<std::string> kept;
  bool is_configured = false;
  for (const auto& [name, host] : watchers_) {
    for (const InstanceName& instance : host->kept()) {
      if (instance.service == service.name)
        kept.push_back(fmt::format("{}{} on {}", kKeptPrefix, instance.str(), name));
    }
    if (!image || !host->has_image(service.container.image)) continue;
    is_configured |= host->has_image(service.container.image, image->content);
    if (host->is_up() && host->config().has_labels(service.host_labels) &&
        !has_exactly(*host, service, *image)) {
      lacking.push_back(name);
    }
  }
  std::vector<std::string> problems;
  if (!lacking.empty()) {
    problems.push_back(fmt::format(
        "{} is another version on {} than the primary's, so {}", service.container.image,
        fmt::join(lacking, ", "),
        service.container.pull ? "no backup goes there" : "a failover to there would change it"));
  }
  if (image && !is_configured && !watchers_.empty() && is_known()) {
    problems.push_back(fmt::format(
        "it stays on the image that it has run so far; to change to the present {}, run: specreds "
        "switchover {}",
        service.container.image, service.name));
  }
  if (!kept.empty()) {
    problems.push_back(fmt::format(
        "files that it wrote outside its disk are kept in the container {}{}; copy out what you "
        "need with docker cp, and then remove that",
        kept.front(), kept.size() > 1 ? fmt::format(", and in {} more", kept.size() - 1) : ""));
  }
  return problems;
}

void HostPool::distribute(const std::string& host, Clock::time_point asked, const Survey& survey) {
  std::map<std::string, failover::HostReport> reports;
  bool wants_pulse = false;
  for (const std::string& service : residents_[host]) {
    reports[service];
    wants_pulse |= early_starters_.contains(service);
  }
  find(host)->want_pulse(wants_pulse && find(host)->can_guess());
  for (const auto& [name, state] : survey.instances) {
    reports[name.service].instances[name.serial] = {
        state.running,     state.mapped,    state.held,  state.disk_stalled,
        state.replication, state.disk_idle, state.space, state.ending};
  }
  for (auto& [service, report] : reports) {
    report.host = host;
    report.asked = asked;
    callbacks_.on_report(service, report);
  }
}

void HostPool::tell_of_silence(const std::string& host) {
  int guesses = 0;
  for (const std::string& service : std::set(residents_[host])) {
    if (callbacks_.on_silence(service, host) && ++guesses == kMaxGuessesForAHost) return;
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
    const ServiceConfig& service, const std::function<bool(const std::string&)>& acceptable,
    const std::optional<ContainerImage>& image) const {
  if (Clock::now() < settling_until_ && !is_known()) return std::nullopt;
  const HostWatcher* best = nullptr;
  auto is_exact = [&](const HostWatcher& host) {
    return image && has_exactly(host, service, *image);
  };
  auto rank = [&](const HostWatcher& host) {
    return std::tuple(!is_exact(host), host.is_doubtful(), load(host.config().name));
  };
  for (const auto& [name, host] : watchers_) {
    if (!host->is_up() || (best != nullptr && rank(*host) >= rank(*best))) continue;
    const bool may_use_tag = !image || !service.container.pull;
    if (host->config().has_labels(service.host_labels) &&
        (is_exact(*host) || (may_use_tag && host->has_image(service.container.image))) &&
        acceptable(name)) {
      best = host.get();
    }
  }
  if (best == nullptr) return std::nullopt;
  return failover::Hosts::Choice{best->config().name, best->address()};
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
    all[name] = {host->address(), host->is_up(), load(name), host->problems()};
  }
  return all;
}

}  // namespace specreds
