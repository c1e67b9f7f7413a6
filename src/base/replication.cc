#include "base/replication.h"

#include "base/json.h"

namespace specreds {

Json Replication::to_json() const {
  if (state.empty()) return nullptr;
  return {{"state", state},
          {"lag_bytes", lag_bytes},
          {"lag_ms", lag_ms},
          {"copied_percent", copied_percent},
          {"problem", problem},
          {"silent_ms", silent_ms},
          {"copy_seconds_left", copy_seconds_left ? Json(*copy_seconds_left) : Json()}};
}

Replication Replication::within(const Json& holder) {
  const auto json = holder.find("replication");
  if (json == holder.end() || json->is_null()) return {};
  Replication report{json->at("state"),   json->at("lag_bytes"),
                     json->at("lag_ms"),  json->at("copied_percent"),
                     json->at("problem"), json->value("silent_ms", 0UL)};
  if (const Json left = json->value("copy_seconds_left", Json()); !left.is_null()) {
    report.copy_seconds_left = left.get<std::uint64_t>();
  }
  return report;
}

}  // namespace specreds
