#include "monitor/executor.h"

#include <fmt/format.h>

#include "disk/superposition.h"
#include "monitor/records.h"

namespace specreds {
namespace {

using failover::Verb;

failover::DiskView view_of(const cls::Record& record) {
  const auto& speculation = record.speculation;
  return {.open_generation = speculation ? speculation->generation.number : 0,
          .dirty = speculation && speculation->dirty,
          .last_promoted = record.last_promoted,
          .has_parent = record.parent.client.session != 0,
          .has_discarded = !record.discarded.empty(),
          .folding = !record.unfolded.empty()};
}

bool collapse(Superposition& disk, std::uint64_t generation, bool promote) {
  try {
    return disk.collapse(generation, promote) == Outcome::kPromoted;
  } catch (const Error& error) {
    // Someone has evicted the backup from the child, so it can never be promoted.
    if (error.code() == EINPROGRESS && promote) return collapse(disk, generation, false);
    // Either way, that generation's child does not have the disk.
    if (error.code() == ESTALE || disk.state().last_generation < generation) return false;
    throw;
  }
}

}  // namespace

Executor::Executor(Authority authority, std::shared_ptr<const Config> config,
                   const ServiceConfig& service, std::shared_ptr<Ec2> ec2)
    : authority_(std::move(authority)),
      config_(std::move(config)),
      service_(service),
      route_(make_route(service.route, std::move(ec2),
                        [lease = authority_.lease] { lease->check(); })) {}

failover::Policy Executor::policy() const {
  failover::Policy policy = service_.policy;
  policy.route_interval = route_->recheck_interval();
  return policy;
}

failover::Result Executor::perform(const failover::Action& action, const Target& target) {
  failover::Result result{action};
  const failover::Instance& instance = action.instance;
  const std::uint16_t port = action.verb == Verb::kProbe ? instance.port_to_probe() : instance.port;
  const Endpoint endpoint{service_.name, instance.host,   instance.address,
                          port,          instance.serial, target.ec2_instance};
  try {
    if (action.verb != Verb::kProbe) authority_.lease->check();
    switch (action.verb) {
      case Verb::kProbe:
        result.message = probe(service_.probe, endpoint);
        if (!result.message.empty())
          result.message = "it is up, but refuses the probe: " + result.message;
        break;
      case Verb::kSave:
        authority_.store->write(
            Table::kServices,
            {{service_.name, records::encode({service_.disk.str(), *action.placement})}});
        break;
      case Verb::kCut:
        result.message = route_->cut(endpoint);
        break;
      case Verb::kRoute:
        result.message = route_->point(endpoint);
        break;
      case Verb::kStart:
      case Verb::kStop:
      case Verb::kRemove:
      case Verb::kRelease:
        use_host(action, target);
        break;
      default:
        use_disk(result);
    }
    result.ok = true;
  } catch (const std::exception& error) {
    const bool routing = action.verb == Verb::kCut || action.verb == Verb::kRoute;
    result.message = routing ? std::string("cannot route clients: ") + error.what() : error.what();
  }
  return result;
}

std::shared_ptr<Superposition> Executor::disk() {
  if (const std::lock_guard lock(mutex_); disk_) return disk_;
  auto opened =
      std::make_shared<Superposition>(authority_.cluster, service_.disk, authority_.store->rados());
  const std::lock_guard lock(mutex_);
  return disk_ = std::move(opened);
}

void Executor::use_disk(failover::Result& result) {
  const failover::Action& action = result.action;
  const auto image = disk();
  try {
    if (action.verb == Verb::kSuper) result.generation = image->begin(action.is_final);
    if (action.verb == Verb::kSeal) image->seal(action.instance.generation);
    if (action.verb == Verb::kCleanUp) image->clean_up();
    if (action.verb == Verb::kPromote || action.verb == Verb::kAbort) {
      result.promoted = collapse(*image, action.instance.generation, action.verb == Verb::kPromote);
    }
    result.disk = view_of(image->state());
  } catch (const Error& error) {
    // The name may belong to another image by now.
    if (const std::lock_guard lock(mutex_); error.code() == ENOENT) disk_.reset();
    throw;
  }
}

void Executor::use_host(const failover::Action& action, const Target& target) {
  if (!target.docker) fail(ENOENT, "the host {} is not in the pool", action.instance.host);
  const InstanceName name{service_.name, action.instance.serial};
  if (action.verb == Verb::kStop) target.docker->stop(name, service_.container.stop_timeout);
  if (action.verb == Verb::kRemove) target.docker->remove(name);
  if (action.verb == Verb::kRelease) target.docker->release(name);
  if (action.verb == Verb::kStart) {
    ContainerConfig container = service_.container;
    container.host_port = action.instance.port;
    container.probe_port = action.instance.probe_port;
    target.docker->start(name, container, volume_options(action.instance));
  }
}

std::map<std::string, std::string> Executor::volume_options(
    const failover::Instance& instance) const {
  auto options = service_.volume_options;
  const std::string mac_address = InstanceName{service_.name, instance.serial}.mac_address();
  if (service_.commit != CommitMode::kLocal) options["commit"] = name_of(service_.commit);
  if (is_pipelined(service_.commit)) {
    options["gate"] = fmt::format("{},{}", mac_address, instance.probe_port);
    for (const std::string& address : service_.inside) options["gate"] += "," + address;
  }
  for (const ImageSpec& member : service_.group) {
    if (member == service_.disk) continue;
    std::string& members = options["members"];
    members += (members.empty() ? "" : ",") + member.str();
  }
  if (instance.generation == 0) {
    if (service_.format) options["format"] = "true";
    return options;
  }
  std::vector<std::string> sources = config_->monitor.probe_sources;
  sources.push_back(source_address_towards(instance.address));
  options["role"] = "child";
  options["generation"] = std::to_string(instance.generation);
  options["hold"] =
      fmt::format("{},{},{}", mac_address, service_.container.port, fmt::join(sources, ","));
  return options;
}

}  // namespace specreds
