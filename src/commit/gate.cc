#include "commit/gate.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

#include <array>
#include <optional>

// clang-format off
#include <linux/netfilter.h>
#include <libnetfilter_queue/libnetfilter_queue.h>
// clang-format on

#include "base/error.h"
#include "base/mutex.h"
#include "base/thread.h"

namespace specreds::commit {
namespace {

constexpr unsigned kMaxHeldPackets = 4096;
/// The longest IPv4 and TCP headers.
constexpr unsigned kHeaderBytes = 120;
constexpr unsigned kSocketBytes = 8U << 20;
constexpr unsigned kPacketsAtOnce = 64;
constexpr int kStopPollMilliseconds = 100;

}  // namespace

bool is_bare_acknowledgement(std::span<const unsigned char> packet) {
  constexpr std::size_t kLeastHeaderBytes = 20;
  if (packet.size() < kLeastHeaderBytes || packet[0] >> 4 != 4 || packet[9] != IPPROTO_TCP) {
    return false;
  }
  const std::size_t ip_bytes = (packet[0] & 0xfU) * 4UL;
  const bool is_fragment = (packet[6] & 0x3f) != 0 || packet[7] != 0;
  if (is_fragment || packet.size() < ip_bytes + kLeastHeaderBytes) return false;
  const std::size_t total_bytes = packet[2] * 256UL + packet[3];
  const auto tcp = packet.subspan(ip_bytes);
  return total_bytes == ip_bytes + (tcp[12] >> 4) * 4UL &&
         (tcp[13] & (TH_ACK | TH_FIN | TH_RST)) == TH_ACK;
}

class PacketQueue {
 public:
  /// Gives the mark with which a packet passes at once, or nothing to hold it.
  using Sort = std::function<std::optional<std::uint32_t>(std::span<const unsigned char>)>;

  PacketQueue(std::uint16_t number, Sort sort)
      : sort_(std::move(sort)), handle_(nfq_open(), nfq_close) {
    auto must = [&](bool worked) {
      check_system(worked ? 0 : -1, "cannot open netfilter queue {} for the gate", number);
    };
    must(handle_ != nullptr);
    queue_.reset(nfq_create_queue(handle_.get(), number, on_packet, this));
    must(queue_ != nullptr);
    must(nfq_set_mode(queue_.get(), NFQNL_COPY_PACKET, kHeaderBytes) >= 0);
    must(nfq_set_queue_maxlen(queue_.get(), kMaxHeldPackets) >= 0);
    must(nfq_set_queue_flags(queue_.get(), NFQA_CFG_F_GSO, NFQA_CFG_F_GSO) >= 0);
    nfnl_rcvbufsiz(nfq_nfnlh(handle_.get()), kSocketBytes);
  }

  /// Waits a moment for packets, and returns the last of those that must be held.
  std::optional<std::uint32_t> receive() {
    pollfd socket{nfq_fd(handle_.get()), POLLIN};
    poll(&socket, 1, kStopPollMilliseconds);
    alignas(nlmsghdr) std::array<char, 4096> message{};
    for (unsigned i = 0; i < kPacketsAtOnce; ++i) {
      const auto size = recv(socket.fd, message.data(), message.size(), MSG_DONTWAIT);
      if (size <= 0) break;
      const MutexLock lock(mutex_);
      nfq_handle_packet(handle_.get(), message.data(), static_cast<int>(size));
    }
    return std::exchange(last_held_, std::nullopt);
  }

  void release_through(std::uint32_t packet) {
    const MutexLock lock(mutex_);
    nfq_set_verdict_batch(queue_.get(), packet, NF_ACCEPT);
  }

 private:
  static int on_packet(nfq_q_handle* queue, nfgenmsg* /*message*/, nfq_data* data, void* self) {
    const std::uint32_t id = ntohl(nfq_get_msg_packet_hdr(data)->packet_id);
    unsigned char* bytes = nullptr;
    const int size = nfq_get_payload(data, &bytes);
    auto& that = *static_cast<PacketQueue*>(self);
    if (const auto mark = that.sort_({bytes, static_cast<std::size_t>(std::max(size, 0))})) {
      return nfq_set_verdict2(queue, id, NF_ACCEPT, *mark, 0, nullptr);
    }
    that.last_held_ = id;
    return 0;
  }

  Sort sort_;
  std::unique_ptr<nfq_handle, decltype(&nfq_close)> handle_;
  std::unique_ptr<nfq_q_handle, decltype(&nfq_destroy_queue)> queue_{nullptr, nfq_destroy_queue};
  Mutex mutex_;
  std::optional<std::uint32_t> last_held_;
};

Gate::Gate(std::uint16_t queue, WhenSafe when_safe)
    : queue_(std::make_shared<PacketQueue>(queue,
                                           [](auto packet) {
                                             return is_bare_acknowledgement(packet)
                                                        ? std::optional(0U)
                                                        : std::nullopt;
                                           })),
      thread_("gate", [this, when_safe = std::move(when_safe)](const std::stop_token& stop) {
        while (!stop.stop_requested()) {
          const auto last = queue_->receive();
          if (!last) continue;
          // Every write that these packets could depend on was accepted before they were made.
          when_safe([open = std::weak_ptr(queue_), packet = *last] {
            if (const auto still = open.lock()) still->release_through(packet);
          });
        }
      }) {}

Marker::Marker(std::uint16_t queue, std::function<bool(std::span<const unsigned char>)> choose) {
  auto packets = std::make_unique<PacketQueue>(
      queue, [choose = std::move(choose)](auto packet) { return choose(packet) ? 1U : 0U; });
  thread_ = Thread("marker", [packets = std::move(packets)](const std::stop_token& stop) {
    while (!stop.stop_requested()) packets->receive();
  });
}

}  // namespace specreds::commit
