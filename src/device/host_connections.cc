#include "device/host_connections.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include <cstring>

// clang-format off
#include <linux/netlink.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>
// clang-format on

#include "base/error.h"

namespace specreds {
namespace {

template <class Value>
std::string bytes_of(const Value& value) {
  std::string bytes(sizeof value, '\0');
  std::memcpy(bytes.data(), &value, sizeof value);
  return bytes;
}

std::size_t padded(std::size_t size) {
  return (size + 3) / 4 * 4;
}

std::string attribute(unsigned type, std::string_view value) {
  std::string bytes = bytes_of(nlattr{static_cast<std::uint16_t>(sizeof(nlattr) + value.size()),
                                      static_cast<std::uint16_t>(type)});
  bytes += value;
  bytes.resize(padded(bytes.size()));
  return bytes;
}

/// Empty if there is none.
std::string_view find_attribute(std::string_view list, int type) {
  for (nlattr head{}; list.size() >= sizeof head;) {
    std::memcpy(&head, list.data(), sizeof head);
    if (head.nla_len < sizeof head) break;
    if ((head.nla_type & NLA_TYPE_MASK) == type) {
      return list.substr(sizeof head, head.nla_len - sizeof head);
    }
    list.remove_prefix(std::min(list.size(), padded(head.nla_len)));
  }
  return {};
}

}  // namespace

HostConnections::HostConnections()
    : socket_(check_system(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_NETFILTER),
                           "cannot open a netfilter socket")) {}

std::optional<std::string> HostConnections::ask(std::string_view addresses,
                                                std::string_view ports) {
  // Only the way back has the rewritten addresses, so source and destination change places.
  const std::string ip = attribute(CTA_IP_V4_SRC, addresses.substr(4)) +
                         attribute(CTA_IP_V4_DST, addresses.substr(0, 4));
  const std::string tcp = attribute(CTA_PROTO_NUM, bytes_of(std::uint8_t{IPPROTO_TCP})) +
                          attribute(CTA_PROTO_SRC_PORT, ports.substr(2)) +
                          attribute(CTA_PROTO_DST_PORT, ports.substr(0, 2));
  const std::string body =
      bytes_of(nfgenmsg{AF_INET, NFNETLINK_V0, 0}) +
      attribute(CTA_TUPLE_REPLY | NLA_F_NESTED, attribute(CTA_TUPLE_IP | NLA_F_NESTED, ip) +
                                                    attribute(CTA_TUPLE_PROTO | NLA_F_NESTED, tcp));
  nlmsghdr head{static_cast<std::uint32_t>(sizeof head + body.size()),
                NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET, NLM_F_REQUEST};
  const std::string request = bytes_of(head) + body;
  std::string answer(4096, '\0');

  // The kernel has given its one answer by the time that send() returns.
  const MutexLock lock(mutex_);
  if (send(socket_.get(), request.data(), request.size(), 0) < 0) return std::nullopt;
  const ssize_t size = recv(socket_.get(), answer.data(), answer.size(), MSG_DONTWAIT);
  if (size < static_cast<ssize_t>(sizeof head + sizeof(nfgenmsg))) return std::nullopt;
  answer.resize(size);
  std::memcpy(&head, answer.data(), sizeof head);
  if (head.nlmsg_type != NLMSG_ERROR) return answer.substr(sizeof head + sizeof(nfgenmsg));
  int code = 0;
  std::memcpy(&code, &answer[sizeof head], sizeof code);
  errno = -code;
  return std::nullopt;
}

std::optional<std::uint16_t> HostConnections::original_port(std::span<const unsigned char> packet) {
  constexpr std::size_t kLeastHeaderBytes = 20;
  const std::string bytes(packet.begin(), packet.end());
  const std::size_t ip_bytes = packet.empty() ? 0 : (packet[0] & 0xfU) * 4UL;
  if (ip_bytes < kLeastHeaderBytes || bytes.size() < ip_bytes + 4) return std::nullopt;
  const std::string answer = ask(bytes.substr(12, 8), bytes.substr(ip_bytes, 4)).value_or("");
  const std::string_view original = find_attribute(answer, CTA_TUPLE_ORIG);
  if (find_attribute(find_attribute(original, CTA_TUPLE_IP), CTA_IP_V4_DST) ==
      bytes.substr(16, 4)) {
    return std::nullopt;
  }
  const std::string_view found =
      find_attribute(find_attribute(original, CTA_TUPLE_PROTO), CTA_PROTO_DST_PORT);
  std::uint16_t port = 0;
  if (found.size() != sizeof port) return std::nullopt;
  std::memcpy(&port, found.data(), sizeof port);
  return ntohs(port);
}

void HostConnections::require_answers() {
  if (ask(std::string(8, '\0'), std::string(4, '\0')) || errno == ENOENT) return;
  check_system(-1, "cannot look up a connection");
}

}  // namespace specreds
