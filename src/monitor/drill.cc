#include "monitor/drill.h"

#include <fmt/chrono.h>

#include "base/mutex.h"
#include "base/thread.h"
#include "monitor/drill_ground.h"
#include "monitor/ec2_pool.h"
#include "monitor/launch.h"
#include "monitor/records.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxReportBytes = 1000;
constexpr auto kDrillPoll = 100ms;
constexpr auto kDrillHostPoll = 500ms;
constexpr auto kDrillProbeInterval = 50ms;

std::vector<HostConfig> hosts_for_drills(const Config& config, const std::shared_ptr<Ec2>& ec2) {
  std::vector<HostConfig> hosts = config.hosts;
  if (!ec2 || config.ec2->pool_tag_key.empty()) return hosts;
  for (const Ec2Instance& instance : ec2->pool_instances()) {
    if (instance.state == "running") hosts.push_back(Ec2Pool::host_of(instance, *config.ec2));
  }
  return hosts;
}

/// Of a step of the service's real failovers.
std::optional<std::int64_t> median_in(const Store::Entries& history, const char* step) {
  std::vector<std::int64_t> times;
  for (const auto& entry : history) {
    const Json event = parse_versioned(entry.second, records::kVersion, "the history");
    if (event.at("kind") == "failover" && event.at(step).is_number()) times.push_back(event[step]);
  }
  if (times.empty()) return std::nullopt;
  std::sort(times.begin(), times.end());
  return times[times.size() / 2];
}

class Drill {
 public:
  Drill(const Config& config, const ServiceConfig& service, const DrillRequest& request)
      : config_(config),
        service_(service),
        request_(request),
        ec2_(config.ec2 ? std::make_shared<Ec2>(*config.ec2) : nullptr),
        hosts_(hosts_for_drills(config, ec2_)),
        ground_(config, service, request.patience),
        placement_(records::read_placement(ground_.store(), service.name)) {
    if (!request.snapshot.empty()) ground_.snapshots().get(request.snapshot);
    if (request.host.empty()) return;
    hosts_ = {host_named(hosts_, request.host)};
    if (placement_.primary && placement_.primary->host == request.host)
      fail(EINVAL, "the primary is on {}, and a drill needs another host", request.host);
  }

  Json run() {
    const std::time_t began = std::time(nullptr);
    report_ = {{"service", service_.name},
               {"result", "passed"},
               {"cause", nullptr},
               {"host", nullptr},
               {"snapshot", request_.snapshot.empty() ? Json() : Json(request_.snapshot)},
               {"time", fmt::format("{:%FT%TZ}", fmt::gmtime(began))},
               {"time_unix", began}};
    for (const char* key :
         {"detection_ms", "super_ms", "start_ms", "recovery_ms", "switch_ms", "outage_ms"}) {
      report_[key] = nullptr;
    }
    report_["from_history"] = false;
    report_["leftovers"] = nullptr;
    try {
      rehearse();
    } catch (const std::exception& error) {
      // A real failover can break a step before the watch has seen it.
      const std::string reason = reason_to_give_way(true);
      report_["result"] = reason.empty() ? "failed" : "interrupted";
      report_["cause"] =
          service_.mask.apply(reason.empty() ? error.what() : reason, kMaxReportBytes);
    }
    if (report_["result"] != "interrupted" && request_.snapshot.empty() && !request_.new_image)
      ground_.store_report(report_);
    try {
      request_.say("Removing the backup and its disk");
      ground_.clear(true);
    } catch (const Error& error) {
      report_["leftovers"] = error.what();
    }
    return report_;
  }

 private:
  void rehearse() {
    if (request_.snapshot.empty()) require_movable();
    std::string last_obstacle;
    const auto keep_waiting = [&, deadline = Clock::now() +
                                             service_.drills.timeout](const std::string& obstacle) {
      if (const std::string reason = reason_to_give_way(false); !reason.empty())
        fail(ECANCELED, "{}", reason);
      if (obstacle.empty()) return;
      if (std::exchange(last_obstacle, obstacle) != obstacle) request_.say("Waiting: " + obstacle);
      if (Clock::now() > deadline)
        fail(ETIMEDOUT, "the disk's snapshots cannot be changed: {}", obstacle);
    };
    ground_.clear(false, keep_waiting);
    choose_host();
    docker_->remove(InstanceName::of_drill(service_.name), true);
    const Thread watch("drill-watcher",
                       [this](const std::stop_token& stop) { keep_watching(stop); });
    const auto routing = timed([&] {
      const HostConfig host = host_named(hosts_, place_.host);
      make_route(service_.route, ec2_, [] {
      })->check({{.host = host.name, .ec2_instance = host.ec2_instance}});
    });

    request_.say(request_.snapshot.empty() ? "Taking a snapshot, and cloning it"
                                           : "Cloning the snapshot");
    const auto clone = ground_.prepare(place_, request_.snapshot, keep_waiting);
    report_["super_ms"] = timed([&] { place_.generation = clone->super(false); });
    give_way();
    request_.say("Starting a held backup on " + place_.host);
    report_["start_ms"] = timed([&] { start_backup(clone->info().spec); });
    report_["recovery_ms"] = timed([&] { await_answer(); });
    estimate(routing);
  }

  static std::int64_t timed(const std::function<void()>& step) {
    const auto began = Clock::now();
    step();
    return (Clock::now() - began) / 1ms;
  }

  void require_movable() {
    if (!placement_.primary || !placement_.proven)
      fail(ESRCH, "it has no primary that has answered");
    if (placement_.paused) fail(EBUSY, "it is paused, so it would not fail over");
    if (!ground_.store().leader()) fail(ESRCH, "no monitor is leading, so it would not fail over");
    if (!placement_.data_outside.empty())
      fail(EBUSY, "it keeps data outside its disk, so it would not fail over");
  }

  /// Throws unless a real backup could start there.
  Survey examine(const HostConfig& host, Docker& docker) const {
    if (!host.has_labels(service_.host_labels)) fail(EINVAL, "it lacks one of the host_labels");
    Survey survey = docker.survey();
    require_able_host(survey.host, is_pipelined(service_.commit));
    if (const std::string image = exact_image(docker, service_, image_); !docker.find_image(image))
      fail(ENOENT, "it does not have the image {}", image);
    return survey;
  }

  void choose_host() {
    std::vector<std::string> refusals;
    for (const HostConfig& host : hosts_) {
      if (placement_.primary && placement_.primary->host == host.name) continue;
      try {
        auto docker = std::make_unique<Docker>(host.docker, config_.tls);
        Survey survey = examine(host, *docker);
        if (docker_ && survey.instances.size() >= neighbours_.instances.size()) continue;
        place_ = {
            .host = host.name, .address = resolve(host.address), .port = service_.drills.port};
        docker_ = std::move(docker);
        neighbours_ = std::move(survey);
      } catch (const Error& error) {
        refusals.push_back(fmt::format("; {}: {}", host.name, error.what()));
      }
    }
    if (!docker_) fail(ENOENT, "no other host could run it{}", fmt::join(refusals, ""));
    report_["host"] = place_.host;
  }

  void start_backup(const ImageSpec& clone) {
    ServiceConfig alone = service_;  // It has no log, and so no gate and no other site.
    alone.commit = CommitMode::kLocal;
    alone.group.clear();
    alone.container.extra_ports.clear();
    const Launch launch = plan_launch(config_, alone, place_, clone, *docker_, image_);
    docker_->start(InstanceName::of_drill(service_.name), launch.container, launch.volume_options);
  }

  /// Returns the port on the host.
  std::uint16_t require_running() {
    const Json container = docker_->get("/containers/" + name_ + "/json");
    if (container.at("State").at("Running") == true) {
      const std::string port = fmt::format("{}/tcp", service_.container.port);
      for (const Json& binding : container.at("NetworkSettings").at("Ports").at(port)) {
        if (is_ipv4_address(binding.at("HostIp")))
          return static_cast<std::uint16_t>(std::stoul(binding.at("HostPort").get<std::string>()));
      }
      fail(EADDRNOTAVAIL, "Docker has not published its port");
    }
    const Ending ending = docker_->read_ending(name_);
    std::string last_words;
    for (auto line = ending.last_lines.rbegin();
         line != ending.last_lines.rend() && last_words.size() < kMaxReportBytes / 3; ++line)
      last_words.insert(0, (std::next(line) == ending.last_lines.rend() ? ": " : " | ") + *line);
    fail(EIO, "the backup ended with exit code {}{}{}", ending.exit_code,
         ending.out_of_memory ? ", after it ran out of memory" : "", last_words);
  }

  void await_answer() {
    const Endpoint endpoint{service_.name, place_.host, place_.address, require_running()};
    const auto deadline = Clock::now() + service_.drills.timeout;
    for (auto looked = Clock::now();; std::this_thread::sleep_for(kDrillProbeInterval)) {
      const Verdict verdict = probe(service_.probe, endpoint, {docker_.get(), name_});
      if (verdict.finding == Finding::kReady) return;
      give_way();
      if (Clock::now() > deadline) {
        fail(ETIMEDOUT, "the backup was not ready after {} s; its probe, on port {}, got: {}",
             service_.drills.timeout / 1s, endpoint.port, verdict.words);
      }
      if (Clock::now() < looked + kDrillHostPoll) continue;
      require_running();
      looked = Clock::now();
    }
  }

  /// A drill has no primary to fence and no clients to move, so real failovers know those better.
  void estimate(std::int64_t routing_ms) {
    const ProbeConfig& config = service_.probe;
    const bool has_handshake = config.kind != ProbeKind::kTcp && config.kind != ProbeKind::kCommand;
    report_["detection_ms"] = (service_.policy.probe_interval / 2 +
                               (has_handshake ? config.connect_timeout : config.timeout)) /
                              1ms;
    const Store::Entries history = ground_.store().read(Table::kHistory, service_.name + "/");
    const auto fence = median_in(history, "super_ms");
    if (fence) report_["super_ms"] = *fence;
    report_["switch_ms"] = median_in(history, "switch_ms").value_or(routing_ms);
    report_["from_history"] = fence.has_value();
    std::int64_t total = 0;
    for (const char* key : {"detection_ms", "super_ms", "start_ms", "recovery_ms", "switch_ms"})
      total += report_[key].get<std::int64_t>();
    report_["outage_ms"] = total;
  }

  /// Once there is one, it stays.
  std::string reason_to_give_way(bool asks_host) {
    const std::string reason = look_for_reason(asks_host);
    const MutexLock lock(mutex_);
    if (reason_.empty()) reason_ = reason;
    return reason_;
  }

  std::string look_for_reason(bool asks_host) try {
    if (std::string reason = request_.interruption(); !reason.empty()) return reason;
    const failover::Placement now = records::read_placement(ground_.store(), service_.name);
    if (now.backup || (request_.snapshot.empty() && now.primary != placement_.primary))
      return "a real failover or move of the service comes first";
    if (!asks_host || !docker_) return "";
    for (const auto& instance : docker_->survey().instances) {
      if (!neighbours_.instances.contains(instance.first))
        return fmt::format("a real start of {} on its host comes first", instance.first.service);
    }
    return "";
  } catch (const std::exception&) {
    return "";  // The drill's own steps find that out.
  }

  void keep_watching(const std::stop_token& stop) {
    for (unsigned round = 1; pause_unless_stopped(kDrillPoll, stop); ++round) {
      if (reason_to_give_way(round % (kDrillHostPoll / kDrillPoll) == 0).empty()) continue;
      try {
        docker_->call("POST", "/containers/" + name_ + "/kill", Docker::kQuick, {404, 409});
      } catch (const Error&) {  // It is tried again.
      }
    }
  }

  void give_way() {
    const MutexLock lock(mutex_);
    if (!reason_.empty()) fail(ECANCELED, "{}", reason_);
  }

  const Config& config_;
  const ServiceConfig& service_;
  const DrillRequest& request_;
  const std::string name_ = InstanceName::of_drill(service_.name).str();
  const std::shared_ptr<Ec2> ec2_;
  std::vector<HostConfig> hosts_;
  DrillGround ground_;
  const failover::Placement placement_;
  const std::optional<ContainerImage> image_ = request_.new_image ? std::nullopt : placement_.image;
  failover::Instance place_;
  std::unique_ptr<Docker> docker_;
  Survey neighbours_;
  Json report_;
  Mutex mutex_;
  std::string reason_ GUARDED_BY(mutex_);
};

}  // namespace

Json run_drill(const Config& config, const ServiceConfig& service, const DrillRequest& request) {
  return Drill(config, service, request).run();
}

}  // namespace specreds
