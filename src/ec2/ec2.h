// The few calls of the EC2 API that SpecREDS needs.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "ec2/credentials.h"

namespace pugi {
class xml_document;
}

namespace specreds {

struct Ec2Config {
  std::string region;
  std::string endpoint;
  std::string metadata_endpoint;
  /// The host pool is the instances with this tag. No key means that there is no such pool.
  std::string pool_tag_key;
  std::string pool_tag_value;
  std::uint16_t docker_port = 2376;

  bool operator==(const Ec2Config&) const = default;
};

struct Ec2Instance {
  std::string id;
  std::string state;  ///< "pending", "running", "stopping" or "stopped".
  std::string private_address;
  std::map<std::string, std::string> tags;
};

struct Ec2Interface {
  std::string id;
  std::string vpc;
  std::string subnet;
};

/// Who has an address. Both are empty if nobody does.
struct Ec2Holder {
  std::string interface;
  std::string association;          ///< Of an Elastic IP. It is new for every move.
  bool is_primary_address = false;  ///< EC2 never takes such a one from its interface.
};

/// The calls block, back off while throttled, and throw Error. Any thread may make them.
class Ec2 {
 public:
  /// Runs before each attempt at a change, and throws to stop it.
  using Guard = std::function<void()>;

  explicit Ec2(Ec2Config config);
  [[nodiscard]] const Ec2Config& config() const { return config_; }
  /// Throws if the monitor's systemd unit would not find the credentials that this process finds.
  /// The result is a warning if it may not.
  std::string check_credentials() { return credentials_.check_for_unit(); }

  std::vector<Ec2Instance> pool_instances();
  void start_instance(const std::string& id, const Guard& guard);

  Ec2Interface primary_interface(const std::string& instance);
  /// Its IPv4 addresses, such as 10.0.0.0/24.
  std::string block_of_subnet(const std::string& subnet);
  Ec2Holder holder_of_elastic_ip(const std::string& allocation);
  Ec2Holder holder_of_private_address(const std::string& address, const std::string& vpc);

  // These may return before the change shows. None takes an address from a holder that it does not
  // name, so a request that arrives late cannot undo a later move.
  void disassociate_elastic_ip(const std::string& association, const Guard& guard);
  void associate_elastic_ip(const std::string& allocation, const std::string& interface,
                            const Guard& guard);
  void unassign_private_address(const std::string& address, const std::string& interface,
                                const Guard& guard);
  void assign_private_address(const std::string& address, const std::string& interface,
                              const Guard& guard);

 private:
  using Parameters = std::map<std::string, std::string>;
  pugi::xml_document call(const std::string& action, const Parameters& parameters,
                          const Guard& guard = {});

  Ec2Config config_;
  CredentialSource credentials_;
};

}  // namespace specreds
