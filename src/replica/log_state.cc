#include "replica/log_state.h"

#include <algorithm>
#include <array>

#include "base/error.h"
#include "base/json.h"

namespace specreds::replica {
namespace {

constexpr int kStateVersion = 1;
constexpr std::array kRoleNames{"active", "standby", "promoting", "deposed"};
constexpr std::array kProtectionNames{"alone", "protected", "exposed"};

}  // namespace

std::string LogState::encode() const {
  Json json({{"version", kStateVersion},
             {"pair", pair},
             {"term", term},
             {"role", kRoleNames.at(static_cast<std::size_t>(role))},
             {"epoch", epoch},
             {"stream", stream},
             {"protection", kProtectionNames.at(static_cast<std::size_t>(protection))},
             {"whole_from", whole_from ? Json(*whole_from) : Json()},
             {"copy", copy}});
  if (claim != 0) json["claim"] = claim;
  if (forced) json["forced"] = true;
  if (leaving) json["leaving"] = true;
  if (snapshot) json["snapshot"] = *snapshot;
  return to_text(json);
}

LogState LogState::decode(const std::string& text, const std::string& image) {
  const std::string what = "the write log's record of " + image;
  const Json json = parse_versioned(text, kStateVersion, what);
  auto index_of = [&](const char* key, const auto& names) {
    const auto found = std::find(names.begin(), names.end(), json.at(key).get<std::string>());
    if (found == names.end()) fail(EBADMSG, "{} has an unknown {}", what, key);
    return found - names.begin();
  };
  try {
    LogState state{json.at("pair"),
                   json.at("term"),
                   static_cast<SiteRole>(index_of("role", kRoleNames)),
                   json.at("epoch"),
                   json.at("stream"),
                   static_cast<Protection>(index_of("protection", kProtectionNames))};
    if (!json.at("whole_from").is_null()) state.whole_from = json["whole_from"].get<Position>();
    state.copy = json.at("copy");
    state.claim = json.value("claim", std::uint64_t{0});
    state.forced = json.value("forced", false);
    state.leaving = json.value("leaving", false);
    if (json.contains("snapshot")) state.snapshot = json["snapshot"].get<std::uint64_t>();
    return state;
  } catch (const Json::exception&) {
    fail(EBADMSG, "{} is damaged", what);
  }
}

}  // namespace specreds::replica
