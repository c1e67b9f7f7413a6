#include "base/replication.h"

#include "base/json.h"

namespace specreds {

Json Replication::to_json() const {
  if (state.empty()) return nullptr;
  return {{"state", state},     {"lag_bytes", lag_bytes},
          {"lag_ms", lag_ms},   {"copied_percent", copied_percent},
          {"problem", problem}, {"silent_ms", silent_ms}};
}

Replication Replication::within(const Json& holder) {
  const auto json = holder.find("replication");
  if (json == holder.end() || json->is_null()) return {};
  return {json->at("state"),          json->at("lag_bytes"), json->at("lag_ms"),
          json->at("copied_percent"), json->at("problem"),   json->value("silent_ms", 0UL)};
}

}  // namespace specreds
