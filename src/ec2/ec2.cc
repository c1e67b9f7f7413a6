#include "ec2/ec2.h"

#include <pugixml.hpp>

#include "base/error.h"
#include "base/random.h"
#include "base/text.h"
#include "net/http.h"

namespace specreds {
namespace {

constexpr int kMaxAttempts = 5;
constexpr auto kFirstBackoff = 200ms;
constexpr auto kRequestTimeout = 10s;
constexpr int kMaxPages = 100;

}  // namespace

Ec2::Ec2(Ec2Config config) : config_(std::move(config)), credentials_(config_.metadata_endpoint) {}

pugi::xml_document Ec2::call(const std::string& action, const Parameters& parameters,
                             const Guard& guard) {
  HttpRequest request{.method = "POST",
                      .url = config_.endpoint + "/",
                      .body = "Action=" + action + "&Version=2016-11-15",
                      .timeout = kRequestTimeout,
                      .aws_scope = config_.region + ":ec2"};
  for (const auto& [name, value] : parameters) {
    request.body += fmt::format("&{}={}", name, url_encode(value));
  }
  auto backoff = kFirstBackoff;
  for (int attempt = 1;; ++attempt, backoff *= 2) {
    const Credentials credentials = credentials_.get();
    request.aws_credentials = credentials.key_id + ":" + credentials.secret;
    request.headers = {"Content-Type: application/x-www-form-urlencoded"};
    if (!credentials.session_token.empty()) {
      request.headers.push_back("X-Amz-Security-Token: " + credentials.session_token);
    }
    if (guard) guard();
    HttpResponse response;
    try {
      response = HttpClient().send(request);  // A used handle would sign with its old date.
    } catch (const Error& error) {
      fail(error.code(), "EC2 {}: {}", action, error.what());
    }
    pugi::xml_document document;
    const bool parsed = document.load_buffer(response.body.data(), response.body.size());
    if (response.ok() && parsed) return document;

    const auto error = document.document_element().child("Errors").child("Error");
    const std::string code = error.child_value("Code");
    if (code == "AuthFailure" || code == "RequestExpired") credentials_.forget();
    if (attempt == kMaxAttempts || (code != "RequestLimitExceeded" && response.status < 500)) {
      fail(EIO, "EC2 {}: {} {}", action,
           code.empty() ? fmt::format("HTTP status {}", response.status) : code,
           one_line(error.child_value("Message")).substr(0, 200));
    }
    std::this_thread::sleep_for(backoff / 2 + backoff * static_cast<int>(random_id() % 100) / 200);
  }
}

std::vector<Ec2Instance> Ec2::pool_instances() {
  Parameters parameters{{"MaxResults", "200"},
                        {"Filter.1.Name", "tag:" + config_.pool_tag_key},
                        {"Filter.1.Value.1", config_.pool_tag_value}};
  std::vector<Ec2Instance> instances;
  for (int page = 0; page < kMaxPages; ++page) {
    const auto document = call("DescribeInstances", parameters);
    const auto response = document.document_element();
    for (const auto reservation : response.child("reservationSet")) {
      for (const auto item : reservation.child("instancesSet")) {
        Ec2Instance instance{item.child_value("instanceId"),
                             item.child("instanceState").child_value("name"),
                             item.child_value("privateIpAddress")};
        if (instance.state == "terminated" || instance.state == "shutting-down") continue;
        for (const auto tag : item.child("tagSet")) {
          instance.tags[tag.child_value("key")] = tag.child_value("value");
        }
        instances.push_back(std::move(instance));
      }
    }
    if ((parameters["NextToken"] = response.child_value("nextToken")).empty()) return instances;
  }
  fail(E2BIG, "EC2 DescribeInstances: more than {} pages", kMaxPages);
}

void Ec2::start_instance(const std::string& id, const Guard& guard) {
  call("StartInstances", {{"InstanceId.1", id}}, guard);
}

Ec2Interface Ec2::primary_interface(const std::string& instance) {
  const auto document =
      call("DescribeNetworkInterfaces", {{"Filter.1.Name", "attachment.instance-id"},
                                         {"Filter.1.Value.1", instance},
                                         {"Filter.2.Name", "attachment.device-index"},
                                         {"Filter.2.Value.1", "0"}});
  const auto item = document.document_element().child("networkInterfaceSet").child("item");
  if (!item) fail(ENOENT, "EC2 knows no network interface of instance '{}'", instance);
  return {item.child_value("networkInterfaceId"), item.child_value("vpcId"),
          item.child_value("subnetId")};
}

std::string Ec2::block_of_subnet(const std::string& subnet) {
  const auto document = call("DescribeSubnets", {{"SubnetId.1", subnet}});
  const auto item = document.document_element().child("subnetSet").child("item");
  if (!item) fail(ENOENT, "EC2 knows no subnet '{}'", subnet);
  return item.child_value("cidrBlock");
}

Ec2Holder Ec2::holder_of_elastic_ip(const std::string& allocation) {
  const auto document = call("DescribeAddresses", {{"AllocationId.1", allocation}});
  const auto item = document.document_element().child("addressesSet").child("item");
  return {item.child_value("networkInterfaceId"), item.child_value("associationId")};
}

Ec2Holder Ec2::holder_of_private_address(const std::string& address, const std::string& vpc) {
  const auto document =
      call("DescribeNetworkInterfaces", {{"Filter.1.Name", "addresses.private-ip-address"},
                                         {"Filter.1.Value.1", address},
                                         {"Filter.2.Name", "vpc-id"},
                                         {"Filter.2.Value.1", vpc}});
  const auto item = document.document_element().child("networkInterfaceSet").child("item");
  return {.interface = item.child_value("networkInterfaceId"),
          .is_primary_address = address == item.child_value("privateIpAddress")};
}

void Ec2::disassociate_elastic_ip(const std::string& association, const Guard& guard) {
  call("DisassociateAddress", {{"AssociationId", association}}, guard);
}

void Ec2::associate_elastic_ip(const std::string& allocation, const std::string& interface,
                               const Guard& guard) {
  call("AssociateAddress",
       {{"AllocationId", allocation},
        {"NetworkInterfaceId", interface},
        {"AllowReassociation", "false"}},
       guard);
}

void Ec2::unassign_private_address(const std::string& address, const std::string& interface,
                                   const Guard& guard) {
  call("UnassignPrivateIpAddresses",
       {{"PrivateIpAddress.1", address}, {"NetworkInterfaceId", interface}}, guard);
}

void Ec2::assign_private_address(const std::string& address, const std::string& interface,
                                 const Guard& guard) {
  call("AssignPrivateIpAddresses",
       {{"PrivateIpAddress.1", address},
        {"NetworkInterfaceId", interface},
        {"AllowReassignment", "false"}},
       guard);
}

}  // namespace specreds
