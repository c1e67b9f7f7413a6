#include "monitor/records.h"

#include <fmt/chrono.h>

#include "base/error.h"
#include "base/wait.h"

namespace specreds::records {
namespace {

using failover::Instance;
using failover::Time;

Json to_json(const std::optional<Instance>& instance) {
  if (!instance) return nullptr;
  Json json{{"serial", instance->serial},
            {"host", instance->host},
            {"address", instance->address},
            {"port", instance->port},
            {"generation", instance->generation}};
  if (instance->probe_port != 0) json["probe_port"] = instance->probe_port;
  if (instance->container_port != 0) json["container_port"] = instance->container_port;
  return json;
}

std::optional<Instance> to_instance(const Json& json) {
  if (json.is_null()) return std::nullopt;
  return Instance{json.at("serial"),
                  json.at("host"),
                  json.at("address"),
                  json.at("port"),
                  json.at("generation"),
                  json.value("probe_port", std::uint16_t{0}),
                  json.value("container_port", std::uint16_t{0})};
}

Json between(std::optional<Time> from, std::optional<Time> to) {
  return from && to ? Json((*to - *from) / 1ms) : Json();
}

}  // namespace

std::string encode(const Service& service) {
  const failover::Placement& placement = service.placement;
  Json json({{"version", placement.repair ? kRepairVersion : kVersion},
             {"disk", service.disk},
             {"last_serial", placement.last_serial},
             {"primary", to_json(placement.primary)},
             {"backup", to_json(placement.backup)},
             {"proven", placement.proven},
             {"has_served", placement.has_served},
             {"lineage", placement.lineage ? Json(*placement.lineage) : Json()},
             {"paused", placement.paused},
             {"maybe_routed", placement.maybe_routed}});
  if (!placement.disk_id.empty()) json["disk_id"] = placement.disk_id;
  if (const auto& image = placement.image)
    json["image"] = {{"id", image->id}, {"digest", image->digest}, {"content", image->content}};
  if (placement.working_probe) json["working_probe"] = *placement.working_probe;
  if (!placement.data_outside.empty()) json["data_outside"] = placement.data_outside;
  if (const auto& repair = placement.repair)
    json["repair"] = {{"instance", to_json(repair->instance)}, {"owner", repair->owner}};
  return to_text(json);
}

Service decode_service(const std::string& text, const std::string& name) {
  const std::string what = "the stored state of " + name;
  const Json json = parse_versioned(text, kRepairVersion, what);
  try {
    Service service{json.at("disk"),
                    {.last_serial = json.at("last_serial"),
                     .primary = to_instance(json.at("primary")),
                     .backup = to_instance(json.at("backup")),
                     .proven = json.at("proven"),
                     .has_served = json.at("has_served"),
                     .paused = json.at("paused"),
                     .maybe_routed = json.at("maybe_routed")}};
    failover::Placement& placement = service.placement;
    if (!json.at("lineage").is_null()) placement.lineage = json["lineage"].get<std::uint64_t>();
    placement.disk_id = json.value("disk_id", "");
    if (const Json image = json.value("image", Json()); !image.is_null())
      placement.image = {image.at("id"), image.at("digest"), image.at("content")};
    if (json.contains("working_probe")) placement.working_probe = json.value("working_probe", "");
    placement.data_outside = json.value("data_outside", std::vector<std::string>());
    if (const Json repair = json.value("repair", Json()); !repair.is_null()) {
      placement.repair = {to_instance(repair.at("instance")).value_or(Instance()),
                          repair.at("owner")};
    }
    const bool alone = !placement.primary && !placement.backup;
    if ((placement.primary || !placement.proven) && (alone || !placement.repair)) return service;
  } catch (const Json::exception&) {
  }
  fail(EBADMSG, "{} is damaged", what);
}

failover::Placement read_placement(Store& store, const std::string& service) {
  const Store::Entries saved = store.read(Table::kServices, service, 1);
  if (!saved.contains(service)) return {};
  return decode_service(saved.at(service), service).placement;
}

Json exit_json(const std::optional<failover::Exit>& exit) {
  if (!exit) return nullptr;
  return {{"host", exit->host},
          {"serial", exit->serial},
          {"exit_code", exit->ending.exit_code},
          {"out_of_memory", exit->ending.out_of_memory},
          {"last_lines", exit->ending.last_lines}};
}

std::string history_key(const std::string& service, std::uint64_t serial) {
  return fmt::format("{}/{}", service, serial % kHistoryLength);
}

Json history_entry(const std::string& service, const failover::Episode& episode) {
  using std::chrono::system_clock;
  const auto noticed = system_clock::now() - (Clock::now() - episode.noticed);
  return {{"version", kVersion},
          {"service", service},
          {"serial", episode.serial},
          {"kind", episode.kind},
          {"cause", episode.cause},
          {"from", episode.from},
          {"to", episode.to},
          {"final", episode.is_final},
          {"early", episode.is_early},
          {"time", fmt::format("{:%FT%TZ}", fmt::gmtime(system_clock::to_time_t(noticed)))},
          {"time_unix_ms", noticed.time_since_epoch() / 1ms},
          {"detection_ms",
           between(std::min(episode.last_answer, std::optional(episode.noticed)), episode.noticed)},
          {"super_ms", between(episode.noticed, episode.disk_ready)},
          {"start_ms", between(episode.disk_ready, episode.started)},
          {"recovery_ms", between(episode.started, episode.answered)},
          {"switch_ms", between(episode.answered, episode.ended)},
          {"total_ms", between(episode.noticed, episode.ended)},
          {"exit", exit_json(episode.exit)}};
}

}  // namespace specreds::records
