#include "routes/haproxy_observer.h"

#include "base/error.h"

namespace specreds::haproxy {
namespace {

constexpr auto kConnectLimit = 250ms;
constexpr auto kShortestWatch = 200ms;
constexpr auto kSampleLife = 3s;

/// Whether HAProxy can connect there, if it can be made to say.
std::optional<bool> can_connect(Api& api, const Server& ours) {
  const std::string name = scout_name(api.config());
  const std::string scout = api.path(name);
  // A check gives up after `inter`. The first one starts after `downinter`, if it is enabled by
  // then. It resets the connection before the handshake ends, so the application never sees it.
  api.change_all(
      {fmt::format("add server {} {} weight 0 check inter {}ms downinter 10ms rise 1 fall 1", scout,
                   ours.target.str(), kConnectLimit.count()),
       "enable health " + scout, "set server " + scout + " state ready"});
  std::string status;
  Statistics line;
  const bool ended = wait_until(
      2 * kConnectLimit + 100ms,
      [&] {
        line = api.statistics(ours, name);
        status = line.text("check_status");
        if (status.starts_with("* ")) status.erase(0, 2);  // The next one is under way.
        return line.columns.empty() || (!status.empty() && status != "INI");
      },
      10ms);
  if (!line.columns.empty()) remove_scout(api);
  // One that leads elsewhere is another monitor's.
  if (!ended || line.text("addr") != ours.target.str()) return std::nullopt;
  if (status == "L4CON" || status == "L4TOUT") return false;
  // The backend's own kind of check may go on, and fail, once it has a connection.
  if (status == "L4OK" || status.starts_with("L6") || status.starts_with("L7")) return true;
  return std::nullopt;
}

}  // namespace

std::string scout_name(const RouteConfig& config) {
  return config.server + "-specreds-scout";
}

void remove_scout(Api& api) {
  const std::string scout = api.path(scout_name(api.config()));
  api.change_all({"set server " + scout + " state maint", "del server " + scout});
}

Clients Observer::observe(Api& api, const Endpoint& primary) {
  std::optional<Sample> then = std::exchange(last_, std::nullopt);
  auto is_routed = [&](const Server& server) {
    return server.target == SocketAddress{primary.address, primary.port} &&
           !server.in_maintenance && !server.draining;
  };
  const Api::Backend backend = api.backend();
  if (!is_routed(backend.ours)) return Clients::kUnknown;
  for (const Server& other : backend.others) {
    if (other.name == scout_name(api.config())) remove_scout(api);
  }
  if (!then || then->serial != primary.serial || Clock::now() > then->taken + kSampleLife)
    then = take_sample(api, backend.ours, primary);

  const std::optional<bool> connects = can_connect(api, backend.ours);
  if (connects != false) std::this_thread::sleep_until(then->taken + kShortestWatch);
  last_ = take_sample(api, backend.ours, primary);
  const Clients clients = compare(*then, *last_);
  if (!is_routed(api.backend().ours)) return Clients::kUnknown;
  if (connects == false) return Clients::kCutOff;
  return connects.has_value() || clients == Clients::kServed ? clients : Clients::kUnknown;
}

Observer::Sample Observer::take_sample(Api& api, const Server& server, const Endpoint& primary) {
  auto totals = [&] {
    const Statistics line = api.statistics(server, server.name);
    return Totals{line.number("bin"), line.number("bout"), line.number("stot"),
                  line.text("mode") == "http" ? line.number("econ") + line.number("eresp") : 0};
  };
  Sample sample{.serial = primary.serial, .taken = Clock::now(), .before = totals()};
  // The list has no brackets around an IPv6 address.
  const std::string peer = fmt::format("{}:{}", primary.address, primary.port);
  for (const Session& session : api.sessions()) {
    if (!session.request_bytes || !session.reply_bytes) fail(EPROTO, "it does not count bytes");
    const bool to_primary = session.peer == peer || session.peer.empty();
    sample.flows[session.id] = {
        .request_bytes = *session.request_bytes,
        .reply_bytes = *session.reply_bytes,
        .to_primary = to_primary,
        .backlogged = session.backlogged,
        .waiting = to_primary && *session.request_bytes > 0 && *session.reply_bytes == 0,
        .connecting = !session.connected && !session.replies_ended};
  }
  sample.after = totals();
  return sample;
}

Clients Observer::compare(const Sample& then, Sample& now) {
  if (now.before.sessions < then.after.sessions) return Clients::kUnknown;  // It has restarted.
  bool asked = false;
  bool replied = false;
  // The scout may get through where they cannot, as when `timeout connect` is too short.
  bool is_stuck = false;
  std::uint64_t begun = 0;
  for (auto& [id, flow] : now.flows) {
    const auto found = then.flows.find(id);
    const bool is_new = found == then.flows.end();
    const Flow old = is_new ? Flow{} : found->second;
    begun += is_new ? 1 : 0;
    if (!flow.to_primary) continue;
    is_stuck |= old.connecting && flow.connecting;
    if (flow.reply_bytes > old.reply_bytes) {
      // As a slow reader makes room, HAProxy reads on in what the server may have sent long ago.
      replied |= !old.backlogged;
    } else if (!flow.backlogged) {
      flow.waiting = old.waiting || flow.request_bytes > old.request_bytes;
      // With some protocols the server speaks first, so to connect is to ask.
      asked |= flow.waiting || is_new;
    }
  }

  // What the totals have gained beyond the bytes that were known came in since the last sample.
  Totals known = then.after;
  bool any_ended = now.before.sessions > then.after.sessions + begun;
  bool trusted = now.before.own_replies == then.after.own_replies;
  for (const auto& [id, flow] : then.flows) {
    if (now.flows.contains(id)) continue;
    any_ended = true;
    known.request_bytes += flow.request_bytes;
    known.reply_bytes += flow.reply_bytes;
    trusted &= !flow.backlogged;
  }
  replied |= any_ended && trusted && now.before.reply_bytes > known.reply_bytes;
  asked |= any_ended && now.before.request_bytes > known.request_bytes;
  if (replied) return Clients::kServed;
  if (is_stuck) return Clients::kCutOff;
  return asked ? Clients::kIgnored : Clients::kIdle;
}

}  // namespace specreds::haproxy
