#include "base/space.h"

#include "base/json.h"

namespace specreds {

Json Space::to_json() const {
  return {{"total_bytes", total_bytes},       {"free_bytes", free_bytes},
          {"total_inodes", total_inodes},     {"free_inodes", free_inodes},
          {"grown_to_bytes", grown_to_bytes}, {"cannot_grow", cannot_grow},
          {"read_only", read_only},           {"grows_unmounted", grows_unmounted}};
}

std::optional<Space> Space::within(const Json& holder) {
  if (!holder.contains("space") || holder["space"].is_null()) return std::nullopt;
  const Json& json = holder["space"];
  return Space{json.at("total_bytes"),    json.at("free_bytes"),
               json.at("total_inodes"),   json.at("free_inodes"),
               json.at("grown_to_bytes"), json.at("cannot_grow"),
               json.at("read_only"),      json.value("grows_unmounted", false)};
}

}  // namespace specreds
