#include "cli/relay.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include <array>

#include "base/error.h"

namespace specreds::cli {
namespace {

/// How often the terminal's size is looked at.
constexpr int kRelayPollMs = 250;

/// Leaves every key, Ctrl-C too, to the terminal at the other end.
class RawTerminal {
 public:
  RawTerminal() {
    check_system(tcgetattr(STDIN_FILENO, &before_), "cannot set up the terminal");
    termios raw = before_;
    cfmakeraw(&raw);
    tcsetattr(STDIN_FILENO, TCSANOW, &raw);
  }
  ~RawTerminal() { tcsetattr(STDIN_FILENO, TCSADRAIN, &before_); }
  RawTerminal(const RawTerminal&) = delete;
  RawTerminal& operator=(const RawTerminal&) = delete;

 private:
  termios before_{};
};

void write_output(int descriptor, std::string_view bytes) {
  while (!bytes.empty()) {
    bytes.remove_prefix(
        check_system(write(descriptor, bytes.data(), bytes.size()), "cannot write"));
  }
}

}  // namespace

Relay::Relay(Docker& docker, const char* method, const std::string& path, const std::string& body)
    : docker_(docker), tunnel_(docker.open_stream(method, path, body, early_output_)) {}

bool Relay::take_output(const Frames::Sink& sink, bool framed) {
  // To the last byte, since TLS may hold some that the socket no longer shows.
  for (std::optional bytes = std::exchange(early_output_, {});;) {
    framed ? frames_.add(*bytes, sink) : sink(STDOUT_FILENO, *bytes);
    bytes = tunnel_.receive();
    if (!bytes || bytes->empty()) return bytes.has_value();
    if (framed) continue;
    // A flood of output must not keep Ctrl-C from being sent.
    if (pollfd keys{STDIN_FILENO, POLLIN, 0}; poll(&keys, 1, 0) > 0) {
      early_output_ = *bytes;
      return true;
    }
  }
}

void Relay::read(const Frames::Sink& sink) {
  for (pollfd wait{tunnel_.socket(), POLLIN, 0}; take_output(sink, true);) poll(&wait, 1, -1);
}

void Relay::join(bool terminal, const std::string& resize) {
  std::optional<RawTerminal> raw;
  if (terminal) raw.emplace();
  std::string input;
  bool has_input = true;
  winsize told{};
  while (take_output(write_output, !terminal)) {
    winsize size{};
    if (terminal && ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 &&
        (size.ws_row != told.ws_row || size.ws_col != told.ws_col)) {
      try {
        docker_.call("POST", fmt::format("{}?h={}&w={}", resize, size.ws_row, size.ws_col),
                     Docker::kQuick);
        told = size;
      } catch (const Error&) {  // The command has not started yet, or has ended.
      }
    }
    const auto wanted = static_cast<short>(input.empty() ? POLLIN : POLLIN | POLLOUT);
    std::array<pollfd, 2> waits{{{tunnel_.socket(), wanted, 0},
                                 {has_input && input.empty() ? STDIN_FILENO : -1, POLLIN, 0}}};
    poll(waits.data(), waits.size(), early_output_.empty() ? kRelayPollMs : 0);
    if (waits[1].revents != 0) {
      input.resize(16384);
      input.resize(std::max<ssize_t>(::read(STDIN_FILENO, input.data(), input.size()), 0));
      has_input = !input.empty();
      if (!has_input && terminal) return;  // It was hung up.
      if (!has_input) tunnel_.end_sending();
    }
    try {
      if (!input.empty()) input.erase(0, tunnel_.send(input));
    } catch (const Error&) {  // The command has ended, and its last output may still be unread.
      input.clear();
      has_input = false;
    }
  }
}

}  // namespace specreds::cli
