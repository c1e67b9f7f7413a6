// An operator's program, called with SPECREDS_ACTION set to "cut", "route" or "check".
#include "net/endpoint_command.h"
#include "routes/route.h"

namespace specreds {
namespace {

constexpr auto kCommandLimit = 20s;

class CommandRoute : public Route {
 public:
  CommandRoute(std::vector<std::string> arguments, LeaseCheck lease)
      : arguments_(std::move(arguments)), lease_(std::move(lease)) {}

  std::string cut(const Endpoint& primary) override {
    call("cut", primary);
    return "";
  }
  std::string point(const Endpoint& primary) override {
    call("route", primary);
    return "";
  }
  std::vector<std::string> check(const std::vector<Endpoint>& /*hosts*/) override {
    call("check", {});
    return {};
  }
  [[nodiscard]] std::chrono::milliseconds recheck_interval() const override { return 30s; }

 private:
  void call(const char* action, const Endpoint& primary) {
    Command command = command_for(arguments_, primary);
    command.environment["SPECREDS_ACTION"] = action;
    lease_();
    run(command, kCommandLimit, lease_);
  }

  std::vector<std::string> arguments_;
  LeaseCheck lease_;
};

}  // namespace

std::unique_ptr<Route> make_command_route(const RouteConfig& config, LeaseCheck lease) {
  return std::make_unique<CommandRoute>(config.command, std::move(lease));
}

}  // namespace specreds
