#include "monitor/pulse.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "base/error.h"

namespace specreds {
namespace {

constexpr auto kBeatInterval = 25ms;
constexpr auto kReconnectPause = 1s;
/// Linux delays an acknowledgement by 40 ms and a tick or two, if the answer is slow to come.
constexpr auto kDelayedAcknowledgement = 55ms;
constexpr std::string_view kPing = "HEAD /_ping HTTP/1.1\r\nHost: docker\r\n\r\n";

/// How long what was sent may stay unacknowledged. Empty if nothing is.
std::optional<Clock::duration> patience_with(int socket) {
  tcp_info info{};
  socklen_t size = sizeof info;
  check_system(getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &size), "it is not TCP");
  if (info.tcpi_unacked == 0) return std::nullopt;
  return kDelayedAcknowledgement + std::chrono::microseconds(info.tcpi_rtt + 4 * info.tcpi_rttvar);
}

}  // namespace

Pulse::Pulse(std::shared_ptr<Docker> docker, Task on_silence)
    : docker_(std::move(docker)), on_silence_(std::move(on_silence)) {
  connect();
}

void Pulse::connect() {
  scope_.offload([docker = docker_] { return std::make_shared<Tunnel>(docker->connect()); },
                 [this](const auto& connected, const std::string& /*error*/) {
                   if (!connected) return reconnect_later();
                   tunnel_.emplace(std::move(**connected));
                   beat();
                 });
}

void Pulse::reconnect_later() {
  tunnel_.reset();
  asked_.reset();
  scope_.after(kReconnectPause, [this] { connect(); });
}

void Pulse::beat() {
  const auto now = Clock::now();
  auto next = now + kBeatInterval;
  try {
    const auto answer = tunnel_->receive();
    if (!answer) return reconnect_later();  // Only a host that lives can close it.
    if (!answer->empty()) asked_.reset();
    if (!asked_) {
      if (tunnel_->send(kPing) != kPing.size()) return reconnect_later();
      asked_ = now;
    } else if (const auto patience = patience_with(tunnel_->socket())) {
      if (now >= *asked_ + *patience) {
        scope_.after(0ms, on_silence_);
        return reconnect_later();
      }
      next = std::min(next, *asked_ + *patience);
    }
  } catch (const Error&) {
    return reconnect_later();
  }
  scope_.at(next, [this] { beat(); });
}

}  // namespace specreds
