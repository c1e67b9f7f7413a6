// An Elastic IP or a secondary private address, on the primary's first network interface.
//
// It moves in two steps, each of which EC2 refuses unless the address is where the step expects it.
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

  void check() override {
    if (is_elastic()) ec2_->holder_of_elastic_ip(config_.allocation_id);
  }

  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 30s; }

 private:
  [[nodiscard]] bool is_elastic() const { return !config_.allocation_id.empty(); }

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
