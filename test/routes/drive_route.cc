// Calls a Route for the tests beside it. Each line of input is a JSON request, and gets one answer.
#include <array>
#include <iostream>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "ec2/ec2.h"
#include "routes/haproxy_api.h"
#include "routes/route.h"

namespace specreds {
namespace {

using Request = nlohmann::json;

class Driver {
 public:
  Request serve(const Request& request) {
    const std::string call = request.at("call");
    if (call == "make") return make(request);
    if (call == "credentials")
      return CredentialSource(request.at("endpoint")).check_for_unit(request.at("unit"));
    if (call == "read") return read(request.at("text"));
    if (call == "detain") {
      route_->detain();
      return nullptr;
    }
    if (call == "check") {
      std::vector<Endpoint> hosts;
      for (const auto& id : request.value("hosts", std::vector<std::string>()))
        hosts.push_back({.host = id, .ec2_instance = id});
      return route_->check(hosts);
    }
    const Endpoint primary{
        .address = request.at("address"), .port = request.at("port"), .serial = request.at("port")};
    if (call == "cut") return route_->cut(primary);
    if (call == "point") return route_->point(primary);
    constexpr std::array kNames{"unknown", "cut off", "unasked", "idle", "ignored", "served"};
    return kNames.at(static_cast<std::size_t>(route_->observe(primary)));
  }

 private:
  static Request read(const std::string& text) {
    haproxy::SessionReader reader("db", "primary");
    for (const std::string& line : split(text, "\n")) reader.read(line);
    Request sessions = Request::array();
    for (const haproxy::Session& one : reader.finish()) {
      sessions.push_back({one.connected, one.requests_ended, one.replies_ended, one.expires_soon,
                          one.request_bytes.value(), one.reply_bytes.value()});
    }
    return sessions;
  }

  bool make(const Request& request) {
    RouteConfig config{.backend = "db", .server = "primary"};
    for (const auto& socket : request.value("sockets", std::vector<std::string>()))
      config.sockets.push_back(SocketAddress::parse(socket));
    std::shared_ptr<Ec2> ec2;
    if (request.contains("private_address")) {
      config.kind = RouteKind::kEc2;
      config.private_address = request.at("private_address");
      ec2 = std::make_shared<Ec2>(
          Ec2Config{request.at("region"), request.at("endpoint"), request.at("endpoint")});
    }
    route_ = make_route(config, ec2, [] {});
    return config.has_local_socket();
  }

  std::unique_ptr<Route> route_;
};

}  // namespace
}  // namespace specreds

int main() try {
  specreds::Driver driver;
  for (std::string line; std::getline(std::cin, line);) {
    nlohmann::json answer;
    try {
      answer["result"] = driver.serve(nlohmann::json::parse(line));
    } catch (const std::exception& error) {
      answer["error"] = error.what();
    }
    std::cout << answer << std::endl;
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
