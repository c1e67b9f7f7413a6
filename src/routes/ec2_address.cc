// An Elastic IP or a secondary private address, on the primary's first network interface.
//
// It moves in two steps, each of which EC2 refuses unless the address is where the step expects it.
#include <arpa/inet.h>

#include <set>

#include "base/error.h"
#include "ec2/ec2.h"
#include "routes/route.h"

namespace specreds {
namespace {

constexpr auto kMoveLimit = 20s;
constexpr auto kMovePoll = 250ms;

/// The first four addresses of a subnet, and the last. `address` is in `block`.
bool is_reserved_by_aws(const std::string& address, const std::string& block) {
  const std::uint64_t host_bits =
      std::uint64_t{UINT32_MAX} >> std::stoul(block.substr(block.find('/') + 1));
  const std::uint64_t place = ntohl(inet_addr(address.c_str())) & host_bits;
  return place < 4 || place == host_bits;
}

class Ec2Route : public Route {
 public:
  Ec2Route(RouteConfig config, std::shared_ptr<Ec2> ec2, LeaseCheck lease)
      : config_(std::move(config)), ec2_(std::move(ec2)), lease_(std::move(lease)) {}

  std::string cut(const Endpoint& primary) override {
    take_from_others(ec2_->primary_interface(primary.ec2_instance));
    return "";
  }

  std::string point(const Endpoint& primary) override {
    const Ec2Interface interface = ec2_->primary_interface(primary.ec2_instance);
    if (take_from_others(interface)) return "";
    if (is_elastic()) {
      ec2_->associate_elastic_ip(config_.allocation_id, interface.id, lease_);
    } else {
      ec2_->assign_private_address(config_.private_address, interface.id, lease_);
    }
    wait_for_holder(interface, interface.id);
    return "";
  }

  std::vector<std::string> check(const std::vector<Endpoint>& hosts) override {
    if (is_elastic()) ec2_->holder_of_elastic_ip(config_.allocation_id);
    std::vector<std::string> warnings;
    std::set<std::string> subnets;
    for (const Endpoint& host : hosts) {
      const Ec2Interface interface = ec2_->primary_interface(host.ec2_instance);
      if (is_elastic() || !subnets.insert(interface.subnet).second) continue;
      if (subnets.size() > 1) {
        fail(EINVAL,
             "hosts {} and {} are in different subnets, and {} cannot leave its own; keep "
             "the service's hosts in one with host_labels",
             hosts.front().host, host.host, config_.private_address);
      }
      check_private_address(interface, warnings);
    }
    if (hosts.empty())
      warnings.emplace_back("its address was not checked; add a host with its host_labels");
    return warnings;
  }

  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 30s; }

 private:
  [[nodiscard]] bool is_elastic() const { return !config_.allocation_id.empty(); }

  void check_private_address(const Ec2Interface& interface, std::vector<std::string>& warnings) {
    const std::string& address = config_.private_address;
    if (const Ec2Holder now = holder(interface); now.is_primary_address) {
      fail(EINVAL, "{} is the primary address of {}, so it cannot move; choose a free address",
           address, now.interface);
    }
    std::string block;
    try {
      block = ec2_->block_of_subnet(interface.subnet);
    } catch (const Error& error) {
      // A failover does not need this permission.
      warnings.push_back(fmt::format(
          "cannot tell whether {} is in the hosts' subnet ({}); allow ec2:DescribeSubnets", address,
          error.what()));
      return;
    }
    if (!is_in_block(address, block)) {
      fail(EINVAL, "{} is outside the hosts' subnet; choose a private_address in {}", address,
           block);
    }
    if (is_reserved_by_aws(address, block))
      fail(EINVAL, "AWS reserves {} in {}; choose another private_address", address, block);
  }

  Ec2Holder holder(const Ec2Interface& primary) {
    return is_elastic() ? ec2_->holder_of_elastic_ip(config_.allocation_id)
                        : ec2_->holder_of_private_address(config_.private_address, primary.vpc);
  }

  /// True if the primary has the address, and false once nobody does.
  bool take_from_others(const Ec2Interface& primary) {
    const Ec2Holder now = holder(primary);
    if (now.interface == primary.id) return true;
    if (now.interface.empty()) return false;
    if (is_elastic()) {
      ec2_->disassociate_elastic_ip(now.association, lease_);
    } else {
      ec2_->unassign_private_address(config_.private_address, now.interface, lease_);
    }
    wait_for_holder(primary, "");
    return false;
  }

  void wait_for_holder(const Ec2Interface& primary, const std::string& wanted) {
    for (const auto deadline = Clock::now() + kMoveLimit; holder(primary).interface != wanted;) {
      if (Clock::now() > deadline) fail(ETIMEDOUT, "EC2 has not moved the address yet");
      std::this_thread::sleep_for(kMovePoll);
    }
  }

  RouteConfig config_;
  std::shared_ptr<Ec2> ec2_;
  LeaseCheck lease_;
};

}  // namespace

std::unique_ptr<Route> make_ec2_route(const RouteConfig& config, std::shared_ptr<Ec2> ec2,
                                      LeaseCheck lease) {
  return std::make_unique<Ec2Route>(config, std::move(ec2), std::move(lease));
}

}  // namespace specreds
