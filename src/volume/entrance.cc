#include "volume/entrance.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <memory>

#include "base/error.h"
#include "base/log.h"
#include "base/thread.h"
#include "hosts/driver_protocol.h"

namespace specreds {
namespace {

using TlsContext = std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)>;
using TlsSession = std::unique_ptr<SSL, decltype(&SSL_free)>;

constexpr auto kHandshakeLimit = 5s;
constexpr std::size_t kRelayBlockBytes = 65536;
/// Strangers can use up only the first, and so cannot cut off a monitor that is connected.
constexpr int kMaxHandshakes = 256;
constexpr int kMaxVisitors = 4096;

/// Counts for as long as it lives.
class Ticket {
 public:
  explicit Ticket(std::atomic<int>& count) : count_(&count) { ++count; }

 private:
  struct Return {
    void operator()(std::atomic<int>* count) const { --*count; }
  };
  std::unique_ptr<std::atomic<int>, Return> count_;
};

TlsSession open_session(const std::filesystem::path& directory, const Descriptor& client) {
  const TlsContext context(SSL_CTX_new(TLS_server_method()), SSL_CTX_free);
  const std::string own = directory / "host.pem";
  if (!context || SSL_CTX_use_certificate_chain_file(context.get(), own.c_str()) != 1 ||
      SSL_CTX_use_PrivateKey_file(context.get(), own.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_load_verify_file(context.get(), (directory / "ca.pem").c_str()) != 1) {
    ERR_clear_error();
    fail(EINVAL, "{} needs ca.pem, and host.pem with a certificate and its key", directory.c_str());
  }
  SSL_CTX_set_min_proto_version(context.get(), TLS1_3_VERSION);
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_num_tickets(context.get(), 0);
  // A client ends a command's input by closing its half of the TCP connection.
  SSL_CTX_set_options(context.get(), SSL_OP_IGNORE_UNEXPECTED_EOF);
  SSL_CTX_set_mode(context.get(),
                   SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
  TlsSession session(SSL_new(context.get()), SSL_free);
  if (!session || SSL_set_fd(session.get(), client.get()) != 1) throw std::bad_alloc();
  return session;
}

/// The events that a call with this result waits for; 0 if the peer has closed. Throws on an error.
short awaited_after(SSL* session, int result) {
  const int reason = SSL_get_error(session, result);
  if (reason == SSL_ERROR_WANT_READ) return POLLIN;
  if (reason == SSL_ERROR_WANT_WRITE) return POLLOUT;
  if (reason != SSL_ERROR_ZERO_RETURN) fail(ECONNRESET, "the connection was lost");
  return 0;
}

void shake_hands(SSL* session) {
  const auto deadline = Clock::now() + kHandshakeLimit;
  for (int result = 0; (result = SSL_accept(session)) != 1;) {
    const short events = awaited_after(session, result);
    if (events == 0 || Clock::now() > deadline) fail(ECONNRESET, "the connection was lost");
    wait_for_socket(SSL_get_fd(session), events, deadline);
  }
}

/// Passes bytes both ways, until the engine has closed.
class Passage {
 public:
  Passage(SSL* client, Descriptor engine) : client_(client), engine_(std::move(engine)) {}

  void run() {
    for (;;) {
      waits_ = {{{SSL_get_fd(client_), 0, 0}, {engine_.get(), 0, 0}}};
      const bool moved_in = move_inwards();
      if (move_outwards() || moved_in) continue;
      if (!engine_sends_) return void(SSL_shutdown(client_));
      poll(waits_.data(), waits_.size(), -1);
      if ((waits_[0].revents & (POLLERR | POLLHUP)) != 0) return;
      // An engine that has closed would end each poll at once, while its last bytes wait here.
      if (waits_[1].events == 0 && waits_[1].revents != 0) poll(waits_.data(), 1, 1000);
    }
  }

 private:
  // These two return false once they have noted what they wait for.
  bool move_inwards() {
    if (!inbound_.empty()) {
      const ssize_t count = send(engine_.get(), inbound_.data(), inbound_.size(), MSG_NOSIGNAL);
      if (count < 0 && errno == EAGAIN) return await(1, POLLOUT);
      inbound_.erase(0, count < 0 ? std::string::npos : count);  // Its answer may still be there.
      return true;
    }
    if (!client_sends_) return false;
    const int count = SSL_read(client_, block_.data(), kRelayBlockBytes);
    if (count > 0) {
      inbound_.assign(block_.data(), count);
    } else if (const short events = awaited_after(client_, count)) {
      return await(0, events);
    } else {
      client_sends_ = false;
      shutdown(engine_.get(), SHUT_WR);
    }
    return true;
  }

  bool move_outwards() {
    if (!outbound_.empty()) {
      const int count = SSL_write(client_, outbound_.data(), static_cast<int>(outbound_.size()));
      if (count > 0) {
        outbound_.erase(0, count);
        return true;
      }
      const short events = awaited_after(client_, count);
      if (events == 0) fail(ECONNRESET, "the connection was lost");
      return await(0, events);
    }
    if (!engine_sends_) return false;
    const ssize_t count = recv(engine_.get(), block_.data(), block_.size(), 0);
    if (count < 0 && errno == EAGAIN) return await(1, POLLIN);
    engine_sends_ = count > 0;
    if (engine_sends_) outbound_.assign(block_.data(), count);
    return engine_sends_;
  }

  bool await(std::size_t side, short events) {
    waits_.at(side).events = static_cast<short>(waits_.at(side).events | events);
    return false;
  }

  SSL* client_;
  Descriptor engine_;
  std::array<pollfd, 2> waits_{};
  std::array<char, kRelayBlockBytes> block_{};
  std::string inbound_;
  std::string outbound_;
  bool client_sends_ = true;
  bool engine_sends_ = true;
};

/// The connections that it accepts inherit these options.
Descriptor listen_for_visitors() {
  Descriptor listener(
      check_system(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0), "no socket"));
  auto set = [&](int level, int name, int value) {
    setsockopt(listener.get(), level, name, &value, sizeof value);
  };
  set(SOL_SOCKET, SO_REUSEADDR, 1);
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 15);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 5);
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  const sockaddr_in any{AF_INET, htons(kEntrancePort)};
  check_system(bind(listener.get(), reinterpret_cast<const sockaddr*>(&any), sizeof any),
               "cannot listen on port {}", kEntrancePort);
  check_system(listen(listener.get(), SOMAXCONN), "cannot listen on port {}", kEntrancePort);
  return listener;
}

void admit_visitor(Descriptor client, const std::filesystem::path& directory,
                   const SocketAddress& engine) {
  static std::atomic<int> handshakes;
  static std::atomic<int> visitors;
  if (client.get() < 0) return std::this_thread::sleep_for(10ms);  // It may lack descriptors.
  if (handshakes >= kMaxHandshakes || visitors >= kMaxVisitors) return;
  TlsSession session = open_session(directory, client);
  leave_running("visitor", [client = std::move(client), session = std::move(session), engine,
                            stranger = std::optional<Ticket>(handshakes),
                            visitor = Ticket(visitors)]() mutable {
    try {
      shake_hands(session.get());
      stranger.reset();
      Passage(session.get(), connect_to(engine, Clock::now() + kHandshakeLimit)).run();
    } catch (const std::exception&) {  // The client learns of it, and a stranger must fill no log.
    }
  });
}

}  // namespace

void keep_entrance(const std::filesystem::path& directory, const SocketAddress& engine,
                   const std::stop_token& stop) {
  Descriptor listener;
  std::string last_problem;
  while (!stop.stop_requested()) {
    try {
      if (listener.get() < 0 && std::filesystem::exists(directory / "host.pem")) {
        listener = listen_for_visitors();
        log::info("volume-driver", "monitors can reach Docker on port {}", kEntrancePort);
      }
      if (pollfd wait{listener.get(), POLLIN, 0}; poll(&wait, 1, 500) <= 0) continue;
      admit_visitor(
          Descriptor(accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK)),
          directory, engine);
    } catch (const std::exception& error) {
      if (std::exchange(last_problem, error.what()) != error.what())
        log::error("volume-driver", "{}", error.what());
      pause_unless_stopped(listener.get() < 0 ? 1s : 0s, stop);
    }
  }
}

}  // namespace specreds
