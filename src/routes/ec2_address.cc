// An Elastic IP or a secondary private address, on the primary's first network interface.
#include <algorithm>

#include "base/error.h"
#include "ec2/ec2.h"
#include "routes/route.h"

namespace specreds {
namespace {

constexpr auto kMoveLimit = 20s;
constexpr auto kMovePoll = 250ms;

class Ec2Route : public Route {
 public:
  Ec2Route(RouteConfig config, std::shared_ptr<Ec2> ec2, LeaseCheck lease)
      : config_(std::move(config)), ec2_(std::move(ec2)), lease_(std::move(lease)) {}

  /// The only way to take the address from the old primary is to give it to the new one.
  std::string cut(const Endpoint& primary) override { return point(primary); }

  std::string point(const Endpoint& primary) override {
    Ec2Interface interface = ec2_->primary_interface(primary.ec2_instance);
    if (has_address(interface)) return "";
    if (is_elastic()) {
      ec2_->associate_elastic_ip(config_.allocation_id, interface.id, lease_);
    } else {
      ec2_->assign_private_address(config_.private_address, interface.id, lease_);
    }
    for (const auto deadline = Clock::now() + kMoveLimit; Clock::now() < deadline;) {
      if (!is_elastic()) interface = ec2_->primary_interface(primary.ec2_instance);
      if (has_address(interface)) return "";
      std::this_thread::sleep_for(kMovePoll);
    }
    fail(ETIMEDOUT, "EC2 has not moved the address to {} yet", primary.ec2_instance);
  }

  void check() override {
    if (is_elastic()) ec2_->interface_of_elastic_ip(config_.allocation_id);
  }

  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 30s; }

 private:
  [[nodiscard]] bool is_elastic() const { return !config_.allocation_id.empty(); }

  bool has_address(const Ec2Interface& interface) {
    if (is_elastic()) return ec2_->interface_of_elastic_ip(config_.allocation_id) == interface.id;
    const auto& addresses = interface.private_addresses;
    return std::find(addresses.begin(), addresses.end(), config_.private_address) !=
           addresses.end();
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
