#include "monitor/commands.h"

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "monitor/records.h"

namespace specreds {
namespace {

constexpr auto kPollInterval = 200ms;
constexpr auto kReplyLimit = 15s;
/// After this, whoever sent a command is not coming back for the reply.
constexpr auto kKeepReplies = 60s;
constexpr std::size_t kMaxCommandsAtOnce = 256;
/// A command is at KEY, and its reply at KEY plus this.
constexpr std::string_view kReplySuffix = ".reply";

/// In the order of failover::Command.
constexpr std::array kCommandNames{"pause",   "resume",      "switchover", "failover",
                                   "restart", "abort",       "abort-cut",  "accept-disk",
                                   "repair",  "keep-repair", "end-repair", "cancel-repair"};

failover::Command parse_verb(const std::string& verb) {
  const auto* found = std::find(kCommandNames.begin(), kCommandNames.end(), verb);
  if (found != kCommandNames.end())
    return static_cast<failover::Command>(found - kCommandNames.begin());
  fail(EINVAL, "the leader does not know the command '{}'", verb);
}

}  // namespace

const char* name_of(failover::Command command) {
  return kCommandNames.at(static_cast<std::size_t>(command));
}

CommandReply send_command(Store& store, const std::string& service, const failover::Order& order) {
  const auto leader = store.leader();
  if (!leader) fail(ESRCH, "no monitor is leading; start one with: specreds monitor");
  const std::string key = fmt::format("{:016x}", random_id());
  const std::string reply_key = key + std::string(kReplySuffix);
  // It names the leader, so that no later one carries it out long after its sender gave up.
  store.write(Table::kCommands, {{key, to_text({{"version", records::kVersion},
                                                {"leader", leader->address},
                                                {"verb", name_of(order.command)},
                                                {"service", service},
                                                {"host", order.host},
                                                {"leave_data", order.leave_data},
                                                {"token", order.token},
                                                {"force", order.force},
                                                {"in_place", order.in_place}})}});
  Store::Entries found;
  const bool answered = wait_until(kReplyLimit, [&] {
    found = store.read(Table::kCommands, reply_key);
    return !found.empty();
  });
  store.write(Table::kCommands, {{key, ""}, {reply_key, ""}});
  if (!answered) {
    fail(ETIMEDOUT, "the leader, {}, did not answer; see whether it acted with: specreds status",
         leader->name);
  }
  const Json reply =
      parse_versioned(found.begin()->second, records::kVersion, "the leader's reply");
  return {reply.at("refusal"), reply.at("serial"), reply.value("aborted", "")};
}

CommandReader::CommandReader(std::shared_ptr<Store> store, Handler handler)
    : store_(std::move(store)), handler_(std::move(handler)), replies_(store_, Table::kCommands) {
  poll();
}

void CommandReader::poll() {
  scope_.offload(
      [store = store_] { return store->read(Table::kCommands, "", kMaxCommandsAtOnce); },
      [this](const std::optional<Store::Entries>& entries, const std::string& /*error*/) {
        if (entries) handle(*entries);
        scope_.after(kPollInterval, [this] { poll(); });
      });
}

void CommandReader::handle(const Store::Entries& entries) {
  std::erase_if(answered_, [&](const auto& entry) { return !entries.contains(entry.first); });
  for (const auto& [key, text] : entries) {
    const auto [seen, fresh] = answered_.emplace(key, Clock::now());
    if (Clock::now() > seen->second + kKeepReplies) replies_.put(key, "");
    if (!fresh || key.ends_with(kReplySuffix)) continue;
    CommandReply reply;
    try {
      const Json command = parse_versioned(text, records::kVersion, "the command");
      if (command.at("leader") != store_->address())
        fail(ESTALE, "the leader has changed; try again");
      const std::string verb = command.at("verb");
      const std::string service = command.at("service");
      const failover::Order order{parse_verb(verb),
                                  command.at("host"),
                                  command.value("leave_data", false),
                                  command.value("token", ""),
                                  command.value("force", false),
                                  command.value("in_place", false)};
      reply = handler_(service, order);
      if (order.command != failover::Command::kKeepRepair) {
        log::info(service, "{} was asked for{}", verb,
                  reply.refusal.empty() ? "" : ", but " + reply.refusal);
      }
    } catch (const std::exception& error) {
      reply.refusal = error.what();
    }
    replies_.put(key + std::string(kReplySuffix), to_text({{"version", records::kVersion},
                                                           {"refusal", reply.refusal},
                                                           {"serial", reply.serial},
                                                           {"aborted", reply.aborted}}));
  }
}

}  // namespace specreds
