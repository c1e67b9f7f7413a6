#include "volume/neighbours.h"

#include <arpa/inet.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include <cstring>
#include <fstream>

#include "base/files.h"
#include "base/text.h"

namespace specreds {

void forget_container_neighbours() {
  constexpr std::string_view kBridge = "docker0";
  const Descriptor control(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  std::vector<sockaddr_in> addresses;
  std::ifstream table("/proc/net/arp");
  for (std::string line; std::getline(table, line);) {
    const auto fields = split(line);
    sockaddr_in address{AF_INET};
    if (!fields.empty() && fields.back() == kBridge &&
        inet_pton(AF_INET, fields[0].c_str(), &address.sin_addr) == 1) {
      addresses.push_back(address);
    }
  }
  for (const sockaddr_in& address : addresses) {
    arpreq request{};
    std::memcpy(&request.arp_pa, &address, sizeof address);
    kBridge.copy(request.arp_dev, kBridge.size());
    ioctl(control.get(), SIOCDARP, &request);
  }
}

}  // namespace specreds
