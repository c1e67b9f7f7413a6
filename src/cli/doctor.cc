#include "cli/doctor.h"

#include <future>

#include "base/process.h"
#include "base/thread.h"
#include "cli/doctor_parts.h"
#include "hosts/driver_protocol.h"
#include "monitor/ec2_pool.h"

namespace specreds::cli {
namespace {

std::string instances_text(std::size_t count) {
  return fmt::format("{} instance{}", count, count == 1 ? "" : "s");
}

bool may_run_on(const ServiceConfig& service, const HostConfig& host) {
  return host.has_labels(service.host_labels) &&
         (host.site == Site::kFirst || is_remote(service.commit));
}

/// `facts` is the driver's word on its host.
void examine_abilities(Report& report, const Config& config, const HostConfig& host,
                       const Json& facts) {
  const std::string subject = "kernel and tools on " + host.name;
  if (facts.is_null())
    return report.warn(subject, "its volume driver is too old to tell", "upgrade it");
  bool needs_gate = false;
  for (const ServiceConfig& service : config.services) {
    if (!may_run_on(service, host)) continue;
    needs_gate |= is_pipelined(service.commit);
    const std::string& address = service.route.private_address;
    const Json addresses = facts.value("addresses", Json::array());
    if (!address.empty() && std::count(addresses.begin(), addresses.end(), address) == 0) {
      report.refuse(
          "address of " + service.name + " on " + host.name,
          "the host would drop packets for " + address,
          fmt::format("there, and at every boot, run: ip address add {}/32 dev lo", address));
    }
  }
  report.check(subject, "there, do as it says", [&] {
    require_able_host(facts, needs_gate);
    return needs_gate ? "can mount, hold and gate" : "can mount and hold";
  });
}

/// Whether the service's settings lead the application to the disk by name.
bool mentions_mount(const ContainerConfig& container) {
  auto mentions = [&](const std::string& text) {
    const auto at = text.find(container.mount);
    return at != std::string::npos && (at == 0 || text[at - 1] == '=' || text[at - 1] == ' ');
  };
  return std::any_of(container.command.begin(), container.command.end(), mentions) ||
         std::any_of(container.environment.begin(), container.environment.end(),
                     [&](const auto& variable) { return mentions(variable.second); });
}

/// Before the first start, this is all that can be known of where the data will go.
void examine_volumes(Report& report, const ServiceConfig& service, const Json& image) {
  const ContainerConfig& container = service.container;
  const Json volumes = image.value("Config", Json::object()).value("Volumes", Json());
  auto is_mount = [&](const std::string& path) {
    return is_under(path, container.mount) && is_under(container.mount, path);
  };
  std::vector<std::string> elsewhere;
  for (const auto& volume : volumes.items()) {
    const std::string& path = volume.key();
    if (is_mount(path) || is_under(container.mount, path)) return;
    if (container.paths.contains(path) || container.files.contains(path)) continue;
    if (std::none_of(container.scratch.begin(), container.scratch.end(),
                     [&](const auto& scratch) { return is_under(path, scratch); })) {
      elsewhere.push_back(path);
    }
  }
  if (elsewhere.empty() || (mentions_mount(container) && !is_under(elsewhere[0], container.mount)))
    return;
  report.warn("volumes of " + service.name,
              fmt::format("{} expects its data in {}, but the disk is mounted at {}",
                          container.image, fmt::join(elsewhere, " or "), container.mount),
              "set container.mount to that path; or if it is unused, list it in container.scratch");
}

Report examine_host(const Config& config, const HostConfig& host,
                    const std::vector<HostConfig>& all) {
  Report report;
  if (is_dns_name(host.address) &&
      !report.check("name of " + host.name, "correct its address, or the name server",
                    [&] { return resolve(host.address); })) {
    return report;
  }
  Docker docker(host.docker, config.tls);
  const std::string fix = fmt::format(
      "start Docker Engine 20.10 or later there, {}and check [docker_tls] and the firewall",
      host.docker.port == kEntrancePort ? "run its script from specreds init, " : "");
  if (!report.check("engine on " + host.name, fix, [&] { return "API " + docker.api_version(); }))
    return report;
  if (!host.docker.is_unix())
    examine_certificate(report, "certificate of " + host.name,
                        [&] { return docker.certificate(); });
  Survey survey;
  if (report.check("driver on " + host.name,
                   "there, run: systemctl enable --now specreds-volume-driver", [&] {
                     survey = docker.survey();
                     return "answers, with " + instances_text(survey.instances.size());
                   })) {
    examine_abilities(report, config, host, survey.host);
  }
  std::map<std::string, Json> images;
  for (const ServiceConfig& service : config.services) {
    const std::string& image = service.container.image;
    if (!may_run_on(service, host)) continue;
    if (images.emplace(image, Json()).second) {
      report.check("image on " + host.name, "there, run: docker pull " + image, [&] {
        if (!docker.find_image(image)) fail(ENOENT, "{} is missing", image);
        images[image] = docker.get("/images/" + url_encode(image) + "/json");
        return image;
      });
    }
    const auto first = std::find_if(all.begin(), all.end(),
                                    [&](const auto& one) { return may_run_on(service, one); });
    if (images[image].is_null()) continue;
    if (first->name == host.name) examine_volumes(report, service, images[image]);
    if (service.container.settings.empty() && service.container.host_files.empty()) continue;
    report.check(fmt::format("settings of {} on {}", service.name, host.name),
                 "correct [service.container], or put its host_files on that host", [&] {
                   docker.try_settings(service.container);
                   return "Docker accepts them";
                 });
  }
  return report;
}

/// Adds the running instances to `hosts`, and returns the stopped ones.
std::vector<HostConfig> examine_ec2(Report& report, Ec2& ec2, std::vector<HostConfig>& hosts) {
  std::vector<HostConfig> spares;
  report.check("AWS credentials", "see docs/ec2.md", [&] {
    if (const std::string warning = ec2.check_credentials(); !warning.empty())
      report.warn("AWS credentials", warning, "see docs/ec2.md");
    return "found";
  });
  if (ec2.config().pool_tag_key.empty()) return spares;
  report.check("EC2 pool", "check [ec2], the credentials, and the IAM policy in docs/ec2.md", [&] {
    const auto instances = ec2.pool_instances();
    for (const Ec2Instance& instance : instances) {
      (instance.state == "running" ? hosts : spares)
          .push_back(Ec2Pool::host_of(instance, ec2.config()));
    }
    if (instances.empty()) fail(ENOENT, "no instance has the tag {}", ec2.config().pool_tag_key);
    return instances_text(instances.size());
  });
  return spares;
}

void examine_plan(Report& report, const ServiceConfig& service, const std::shared_ptr<Ec2>& ec2,
                  const std::vector<HostConfig>& hosts) {
  std::vector<Endpoint> endpoints;
  std::size_t at_first_site = 0;
  for (const HostConfig& host : hosts) {
    if (!may_run_on(service, host)) continue;
    endpoints.push_back({.host = host.name, .ec2_instance = host.ec2_instance});
    at_first_site += host.site == Site::kFirst ? 1 : 0;
  }
  const std::string subject = "route of " + service.name;
  report.check(subject, "set it up as in docs/routes.md, and check [service.route]", [&] {
    for (const std::string& warning : make_route(service.route, ec2, [] {})->check(endpoints))
      report.warn(subject, warning, "see docs/routes.md");
    return "answers";
  });
  if (at_first_site < 2) {
    report.refuse("hosts of " + service.name, "it has no second host to fail over to",
                  "add a host with its host_labels");
  }
  if (service.probe.kind == ProbeKind::kCommand && !can_run(service.probe.command.front())) {
    report.refuse("probe of " + service.name, "cannot run " + service.probe.command.front(),
                  "install it on every monitor, or correct probe.command");
  }
}

}  // namespace

int doctor(const std::string& config_path) {
  const Config config = load_config(config_path);
  auto examine = [&](Site site) {
    return in_parallel("doctor", [&, site] { return examine_ceph(for_site(config, site)); });
  };
  Report report;
  examine_own_certificates(report, config.tls);
  std::vector<HostConfig> hosts = config.hosts;
  std::vector<std::future<Report>> others;
  others.push_back(examine(Site::kFirst));
  if (config.other_site) others.push_back(examine(Site::kSecond));
  const auto ec2 = config.ec2 ? std::make_shared<Ec2>(*config.ec2) : nullptr;
  std::vector<HostConfig> with_spares;
  if (ec2) with_spares = examine_ec2(report, *ec2, hosts);
  with_spares.insert(with_spares.begin(), hosts.begin(), hosts.end());
  for (const HostConfig& host : hosts) {
    others.push_back(in_parallel("doctor", [&] { return examine_host(config, host, hosts); }));
  }
  for (const ServiceConfig& service : config.services)
    examine_plan(report, service, ec2, with_spares);

  int failures = 0;
  bool has_wait = false;
  for (auto& one : others) {
    Report part = one.get();
    failures += part.print();
    has_wait |= part.has_wait();
  }
  failures += report.print();
  if (failures > 0) {
    fmt::print("{} {} failed.\n", failures, failures == 1 ? "check" : "checks");
  } else {
    fmt::print("{}\n",
               has_wait ? "No check failed, but a service is not ready yet." : "Everything works.");
  }
  return failures == 0 ? 0 : 1;
}

}  // namespace specreds::cli
