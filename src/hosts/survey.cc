// What runs on a host, and how what has stopped ended.
#include "base/error.h"
#include "base/text.h"
#include "hosts/docker.h"
#include "hosts/driver_protocol.h"
#include "hosts/frames.h"

namespace specreds {
namespace {

constexpr int kLastLines = 200;
constexpr std::size_t kMaxLineBytes = 8192;

}  // namespace

void require_able_host(const Json& host, bool needs_gate) {
  for (const std::string key : {"cannot_mount", "cannot_hold", "cannot_gate"}) {
    const std::string lack = host.is_object() ? host.value(key, "") : "";
    if (!lack.empty() && (needs_gate || key != "cannot_gate")) fail(EOPNOTSUPP, "{}", lack);
  }
}

Ending Docker::read_ending(const std::string& id) {
  const std::string path = "/containers/" + url_encode(id);
  const Json state = body_of(call("GET", path + "/json", kQuick)).at("State");
  Ending ending{state.value("ExitCode", 0), state.value("OOMKilled", false)};
  std::string output;
  try {
    Frames().add(
        call("GET", fmt::format("{}/logs?stdout=1&stderr=1&tail={}", path, kLastLines), kQuick)
            .body,
        [&](int /*descriptor*/, std::string_view bytes) { output += bytes; });
  } catch (const Error& error) {
    output = fmt::format("(its output cannot be read: {})", error.what());
  }
  const auto lines = split(output, "\r\n");
  for (auto line = lines.end() - std::min<long>(kLastLines, std::ssize(lines)); line != lines.end();
       ++line) {
    ending.last_lines.push_back(line->substr(0, kMaxLineBytes));
  }
  return ending;
}

Survey Docker::survey() {
  Survey survey;
  MutexLock lock(mutex_);
  const auto known = endings_;
  lock.unlock();
  std::map<std::string, Ending> endings;
  for (const Json& container :
       body_of(call("GET", "/containers/json?all=1&" + filter("label", kServiceLabel), kQuick))) {
    for (const Json& alias : container.at("Names")) {
      const std::string text = alias.get<std::string>().substr(1);
      const bool kept = text.starts_with(kKeptPrefix);
      const auto name = InstanceName::parse(text.substr(kept ? kKeptPrefix.size() : 0));
      if (name && kept) survey.kept.push_back(*name);
      if (!name || kept) continue;
      const std::string state = container.at("State");
      InstanceState& instance = survey.instances[*name];
      instance.running = state == "running" || state == "paused";
      if (state != "exited") continue;
      const std::string id = container.at("Id");
      try {
        instance.ending = endings[id] = known.contains(id) ? known.at(id) : read_ending(id);
      } catch (const Error&) {  // It is being removed, which does not make its host a bad one.
      }
    }
  }
  lock.lock();
  endings_ = std::move(endings);
  lock.unlock();

  HttpResponse report;
  try {
    report = call("GET", std::string("/volumes/") + kStatusVolume, kQuick);
  } catch (const Error& error) {
    fail(error.code(), "the volume driver does not answer ({})", error.what());
  }
  const Json status = body_of(report).at("Status");
  survey.host = status.value("host", Json());
  for (const auto& volume : status.at("volumes").items()) {
    if (const auto name = InstanceName::parse(volume.key())) {
      const Json& facts = volume.value();
      InstanceState& state = survey.instances[*name];
      state.mapped = facts.contains("phase");
      state.held = facts.value("held", false);
      state.disk_stalled = std::chrono::milliseconds(facts.value("stalled_ms", 0L));
      if (facts.contains("idle_ms")) state.disk_idle.emplace(facts.value("idle_ms", 0L));
      state.replication = Replication::within(facts);
      state.space = Space::within(facts);
    }
  }
  return survey;
}

}  // namespace specreds
