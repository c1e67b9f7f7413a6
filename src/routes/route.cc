#include "routes/route.h"

namespace specreds {

std::unique_ptr<Route> make_route(const RouteConfig& config, std::shared_ptr<Ec2> ec2,
                                  LeaseCheck lease) {
  if (config.kind == RouteKind::kHaproxy) return make_haproxy_route(config, std::move(lease));
  if (config.kind == RouteKind::kEc2)
    return make_ec2_route(config, std::move(ec2), std::move(lease));
  return make_command_route(config, std::move(lease));
}

}  // namespace specreds
