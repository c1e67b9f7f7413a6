#include "routes/haproxy_api.h"

#include <charconv>

#include "base/error.h"
#include "base/text.h"

namespace specreds::haproxy {
namespace {

constexpr std::size_t kMaxAnswerBytes = 4U << 20;
constexpr std::size_t kMaxSessions = 200'000;

// srv_op_state, srv_admin_state, and srv_check_state or srv_agent_state.
constexpr unsigned kRunning = 2;
constexpr unsigned kForcedMaintenance = 0x01;
constexpr unsigned kForcedDrain = 0x08;
constexpr unsigned kCheckConfigured = 0x02;
constexpr unsigned kCheckEnabled = 0x04;

// Up to 2.7, the two channels say what is shut or about to be. Since 2.8 the server's connector
// does. Each leaves the other's bits unused.
constexpr unsigned kChannelReadShut = 0x20;
constexpr unsigned kChannelReadShutSoon = 0x40;
constexpr unsigned kChannelWriteShut = 0x2000 | 0x4000;
constexpr unsigned kConnectorReadShut = 0x10000 | 0x40000;
constexpr unsigned kConnectorWriteShut = 0x8000 | 0x20000;

std::optional<std::uint64_t> to_number(std::string_view text) {
  const bool hex = text.starts_with("0x");
  if (hex) text.remove_prefix(2);
  std::uint64_t number = 0;
  if (std::from_chars(text.begin(), text.end(), number, hex ? 16 : 10).ec != std::errc())
    return std::nullopt;
  return number;
}

bool has_any(std::string_view flags, unsigned bits) {
  return (to_number(flags).value_or(0) & bits) != 0;
}

/// The value in the first NAME=VALUE of a line, or nothing.
std::string_view value_of(std::string_view line, const std::string& name) {
  for (auto at = line.find(name + "="); at != std::string_view::npos;
       at = line.find(name + "=", at + 1)) {
    if (at != 0 && line[at - 1] != ' ' && line[at - 1] != '(') continue;
    const std::string_view rest = line.substr(at + name.size() + 1);
    return rest.substr(0, rest.find_first_of(" ,)"));
  }
  return {};
}

/// A time that is past shows as a question mark.
bool is_soon(std::string_view time) {
  return time == "0s" || time == "1s" || time == "?";
}

std::vector<std::string> split_csv(std::string_view line) {
  std::vector<std::string> fields(1);
  bool quoted = false;
  for (const char letter : line) {
    if (letter == '"') {
      quoted = !quoted;
    } else if (letter == ',' && !quoted) {
      fields.emplace_back();
    } else {
      fields.back() += letter;
    }
  }
  return fields;
}

}  // namespace

std::string Statistics::text(const std::string& column) const {
  const auto found = columns.find(column);
  return found == columns.end() ? "" : found->second;
}

std::uint64_t Statistics::number(const std::string& column) const {
  return to_number(text(column)).value_or(0);
}

void SessionReader::read(std::string_view line) {
  if (line.starts_with("0x")) {
    end_entry();
    entry_.id = fmt::format("{}{}", line.substr(0, line.find(' ')), value_of(line, "id"));
    return;
  }
  const bool begins_part = line.starts_with("  ") && !line.starts_with("   ");
  if (begins_part) part_ = trim(line.substr(0, line.find('=')));
  if (begins_part && part_ == "backend") in_backend_ = value_of(line, "backend") == backend_;
  if (!in_backend_) return;

  const bool is_connector = part_ == "scb" || part_ == "si[1]";
  if (is_connector || part_ == "res") entry_.expires_soon |= is_soon(value_of(line, "rex"));
  if (is_connector) entry_.expires_soon |= is_soon(value_of(line, "rto"));
  if (part_ == "res") {
    entry_.backlogged |= has_any(value_of(line, "o"), ~0U) || has_any(value_of(line, "pipe"), ~0U);
  }
  if (!begins_part) return;
  if (part_ == "server") {
    on_server_ = value_of(line, "server") == server_;
    entry_.peer = value_of(line, "addr");
  } else if (part_ == "req") {
    entry_.requests_ended |= has_any(value_of(line, "f"), kChannelWriteShut);
    entry_.request_bytes = to_number(value_of(line, "total"));
  } else if (part_ == "res") {
    entry_.replies_ended |= has_any(value_of(line, "f"), kChannelReadShut);
    // It has been told to shut, and its thread has not run since.
    entry_.expires_soon |= has_any(value_of(line, "f"), kChannelReadShutSoon);
    entry_.reply_bytes = to_number(value_of(line, "total"));
  } else if (is_connector) {
    const std::string_view state = value_of(line, "state");
    entry_.connected = state == "EST" || state == "RDY";
    entry_.replies_ended |= state == "DIS" || state == "CLO";
    if (part_ != "scb") return;
    entry_.requests_ended |= has_any(value_of(line, "flags"), kConnectorWriteShut);
    entry_.replies_ended |= has_any(value_of(line, "flags"), kConnectorReadShut);
  }
}

void SessionReader::end_entry() {
  if (on_server_) sessions_.push_back(entry_);
  if (sessions_.size() > kMaxSessions) fail(EFBIG, "it has over {} sessions", kMaxSessions);
  entry_ = {};
  part_.clear();
  in_backend_ = on_server_ = false;
}

std::vector<Session> SessionReader::finish() {
  end_entry();
  return std::move(sessions_);
}

Api::Api(const SocketAddress& address, const RouteConfig& config, const LeaseCheck& lease,
         std::chrono::milliseconds timeout)
    : config_(config),
      lease_(lease),
      timeout_(timeout),
      socket_(connect_to(address, Clock::now() + timeout)) {
  static_assert(kLeaseMargin > 1s);
  ask("prompt");
  const std::string reply = ask("set timeout cli 1");
  if (!reply.empty()) fail(EIO, "{}", one_line(reply));
}

void Api::read_answer(const std::function<void(std::string_view)>& on_line) {
  const auto deadline = Clock::now() + timeout_;
  for (;;) {
    std::string_view rest = unread_;
    for (std::size_t end = 0;
         !rest.starts_with("> ") && (end = rest.find('\n')) != std::string_view::npos;
         rest.remove_prefix(end + 1)) {
      on_line(rest.substr(0, end));
    }
    const bool prompted = rest.starts_with("> ");
    unread_.erase(0, unread_.size() - rest.size() + (prompted ? 2 : 0));
    if (prompted) return;
    if (unread_.size() > kMaxAnswerBytes) fail(EFBIG, "a line is over {} bytes", kMaxAnswerBytes);
    // An answer that keeps coming never has to be waited for.
    if (Clock::now() > deadline + timeout_) fail(ETIMEDOUT, "its answer does not end");
    unread_ += receive_some(socket_, deadline);
  }
}

std::string Api::read_text() {
  std::string text;
  read_answer([&](std::string_view line) {
    text.append(line) += '\n';
    if (text.size() > kMaxAnswerBytes) fail(EFBIG, "the answer is over {} bytes", kMaxAnswerBytes);
  });
  return std::string(trim(text));
}

std::string Api::ask(const std::string& command) {
  send_all(socket_, command + "\n", Clock::now() + timeout_);
  return read_text();
}

std::string Api::change_all(const std::vector<std::string>& commands) {
  std::string lines;
  for (const std::string& command : commands) lines += command + "\n";
  lease_();
  send_all(socket_, lines, Clock::now() + timeout_);
  std::string first = read_text();
  for (std::size_t i = 1; i < commands.size(); ++i) read_text();
  return first;
}

void Api::require_admin() {
  if (ask("show cli level") != "admin") fail(EACCES, "its 'stats socket' needs 'level admin'");
}

Api::Backend Api::backend() {
  Backend found;
  // After a version line and a comment that names the fields. Later versions only add some.
  for (const auto& line : split(ask("show servers state " + config_.backend), "\n")) {
    const auto fields = split(line);
    if (fields.size() < 19 || fields[0] == "#") continue;
    const Server server{
        .backend_id = fields[0],
        .name = fields[3],
        .target = {fields[4], static_cast<std::uint16_t>(to_number(fields[18]).value_or(0))},
        .up = to_number(fields[5]) == kRunning,
        .in_maintenance = has_any(fields[6], kForcedMaintenance),
        .draining = has_any(fields[6], kForcedDrain),
        .has_weight = fields[7] != "0",
        .has_check = has_any(fields[13], kCheckConfigured) || has_any(fields[14], kCheckConfigured),
        .checks_health = has_any(fields[13], kCheckEnabled),
        .asks_agent = has_any(fields[14], kCheckEnabled)};
    (server.name == config_.server ? found.ours : found.others.emplace_back()) = server;
  }
  if (found.ours.name.empty()) {
    fail(ENXIO,
         "it has no server {}; give it the lines that `specreds haproxy` prints, and reload it",
         path(config_.server));
  }
  return found;
}

Statistics Api::statistics(const Server& ours, const std::string& name) {
  Statistics found;
  std::vector<std::string> names;
  // By number, since a frontend may have the backend's name.
  for (const auto& line : split(ask(fmt::format("show stat {} -1 -1", ours.backend_id)), "\n")) {
    const auto fields = split_csv(line);
    if (line.starts_with('#')) names = fields;
    if (fields.size() < 2 || fields[1] != name) continue;
    for (std::size_t i = 0; i < std::min(names.size(), fields.size()); ++i)
      found.columns[names[i]] = fields[i];
  }
  if (name == ours.name && !found.columns.contains("scur"))
    fail(EIO, "it has no statistics for {}", path(name));
  return found;
}

std::vector<Session> Api::sessions() {
  SessionReader reader(config_.backend, config_.server);
  send_all(socket_, "show sess all\n", Clock::now() + timeout_);
  read_answer([&](std::string_view line) { reader.read(line); });
  return reader.finish();
}

}  // namespace specreds::haproxy
