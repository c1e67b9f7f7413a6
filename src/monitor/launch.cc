#include "monitor/launch.h"

#include <fmt/format.h>

#include "base/error.h"
#include "hosts/driver_protocol.h"

namespace specreds {
namespace {

std::map<std::string, std::string> volume_options(const Config& config,
                                                  const ServiceConfig& service,
                                                  const failover::Instance& instance,
                                                  bool is_guess) {
  auto options = service.volume_options;
  const std::string mac_address = InstanceName{service.name, instance.serial}.mac_address();
  if (service.commit != CommitMode::kLocal) options["commit"] = name_of(service.commit);
  if (is_pipelined(service.commit)) {
    options["gate"] = fmt::format("{},{}", mac_address, instance.probe_port);
    for (const std::string& address : service.inside) options["gate"] += "," + address;
  }
  for (const ImageSpec& member : service.group) {
    if (member == service.disk) continue;
    std::string& members = options["members"];
    members += (members.empty() ? "" : ",") + member.str();
  }
  if (instance.generation == 0 && !is_guess) {
    if (service.format) options["format"] = "true";
    return options;
  }
  std::vector<std::string> sources = config.monitor.probe_sources;
  sources.push_back(source_address_towards(instance.address));
  options["role"] = "child";
  options["generation"] = is_guess ? kGuessedGeneration : std::to_string(instance.generation);
  options["hold"] =
      fmt::format("{},{},{}", mac_address, service.container.port, fmt::join(sources, ","));
  return options;
}

}  // namespace

std::string exact_image(Docker& docker, const ServiceConfig& service,
                        const std::optional<ContainerImage>& wanted) {
  const ContainerConfig& container = service.container;
  if (!wanted) return container.image;
  for (const std::string& name : {container.image, wanted->reference(), wanted->id}) {
    const auto found = docker.find_image(name);
    if (found && found->content == wanted->content) return name;
  }
  if (container.pull) fail(ENOENT, "it does not have the primary's image, {}", wanted->reference());
  log::warning(service.name, "its next instance gets another version of {} than the last one had",
               container.image);
  return container.image;
}

std::unique_ptr<Docker> engine_of(const Config& config, const failover::Instance& instance) {
  for (const HostConfig& host : config.hosts) {
    if (host.name == instance.host) return std::make_unique<Docker>(host.docker, config.tls);
  }
  if (!config.ec2 || config.ec2->pool_tag_key.empty())
    fail(ENOENT, "the configuration has no host '{}'", instance.host);
  return std::make_unique<Docker>(SocketAddress{instance.address, config.ec2->docker_port},
                                  config.tls);
}

Launch plan_launch(const Config& config, const ServiceConfig& service,
                   const failover::Instance& instance, const ImageSpec& disk, Docker& docker,
                   const std::optional<ContainerImage>& image, bool is_guess) {
  Launch launch{service.container, volume_options(config, service, instance, is_guess)};
  launch.container.image = exact_image(docker, service, image);
  launch.container.host_port = instance.port;
  launch.container.probe_port = instance.probe_port;
  if (launch.container.publishes_on_host_only) launch.container.publish_address = instance.address;
  launch.volume_options["image"] = disk.str();
  if (!service.container.files.empty())
    launch.volume_options["files"] = encode_files(service.container.sent_files);
  return launch;
}

}  // namespace specreds
