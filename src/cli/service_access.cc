#include "cli/service_access.h"

#include "monitor/records.h"
#include "monitor/service_disk.h"

namespace specreds::cli {

ServiceAccess::ServiceAccess(const std::string& config_path, const std::string& name,
                             Secrets secrets)
    : deployment_(config_path, name, secrets) {
  if (deployment_.names().size() != 1) fail(EINVAL, "say which service");
  site_ = deployment_.open(deployment_.active_site());
  for (const ServiceConfig& one : config().services) {
    if (one.name == deployment_.names().front()) service_ = &one;
  }
}

failover::Placement read_placement(Store& store, const std::string& service) {
  const Store::Entries saved = store.read(Table::kServices, service);
  if (!saved.contains(service)) return {};
  return records::decode_service(saved.at(service), service).placement;
}

failover::Placement ServiceAccess::placement() const {
  return read_placement(store(), service().name);
}

ImageSpec ServiceAccess::disk() const {
  return ServiceDisk(cluster(), store().rados(), service()).current_spec(placement().disk_id);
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

std::unique_ptr<Docker> ServiceAccess::engine_of(const failover::Instance& instance) const {
  return cli::engine_of(config(), instance);
}

std::uint64_t ServiceAccess::order(const failover::Order& order) const {
  const CommandReply reply = send_command(store(), service().name, order);
  if (!reply.refusal.empty())
    fail(EBUSY, "cannot {} {}: {}", name_of(order.command), service().name, reply.refusal);
  return reply.serial;
}

}  // namespace specreds::cli
