#include "volume/refusals.h"

#include "base/capabilities.h"
#include "base/error.h"
#include "base/files.h"
#include "base/text.h"

namespace specreds {
namespace {

/// Empty if there is none.
std::string way_round(const Json& settings) {
  if (settings.value("Privileged", false)) return "--privileged";
  const std::string network = settings.value("NetworkMode", "");
  if (network == "host") return "--network=host";
  if (network.starts_with("container:")) return "--network=container";
  for (const Json& added : settings.value("CapAdd", Json())) {
    std::string name = in_capitals(added.get<std::string>());
    if (name.starts_with("CAP_")) name.erase(0, 4);
    if (name == "ALL" || defeats_guard(name)) return "--cap-add=" + name;
  }
  return "";
}

std::string find_refusal(Docker& engine, const std::string& volume) try {
  const std::string filter = url_encode(to_text({{"volume", Json::array({volume})}}));
  std::filesystem::path root;
  for (const Json& container : engine.get("/containers/json?all=1&filters=" + filter)) {
    // A monitor gives none of these settings, and its starts are in a hurry.
    if (container.at("Labels").contains(kServiceLabel)) continue;
    // Inspecting a container would wait for the end of its start, which is waiting for this.
    if (root.empty()) root = engine.get("/info").at("DockerRootDir").get<std::string>();
    const std::string id = container.at("Id");
    const auto path = root / "containers" / id / "hostconfig.json";
    const std::string setting = way_round(parse_json(read_file(path), path.native()));
    if (setting.empty()) continue;
    return fmt::format(
        "container {:.12} has {}, with which it could get round the hold or gate of volume {}; "
        "remove the container, and run it without that",
        id, setting, volume);
  }
  return "";
} catch (const std::exception&) {
  return "";
}

}  // namespace

void refuse_unguardable_containers(Docker& local_engine, const std::string& volume) {
  const std::string refusal = find_refusal(local_engine, volume);
  if (!refusal.empty()) throw Error(EPERM, refusal);
}

}  // namespace specreds
