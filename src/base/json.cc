#include "base/json.h"

#include "base/error.h"

namespace specreds {

Json parse_json(std::string_view text, std::string_view what) {
  constexpr int kMaxDepth = 64;
  auto limit_depth = [&](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    if (depth > kMaxDepth) fail(EINVAL, "{} is nested over {} levels deep", what, kMaxDepth);
    return true;
  };
  Json value = Json::parse(text, limit_depth, false);
  if (value.is_discarded()) fail(EINVAL, "{} is not valid JSON", what);
  return value;
}

Json parse_versioned(std::string_view text, int version, std::string_view what) {
  Json value = parse_json(text, what);
  if (!value.is_object() || !value.contains("version") || !value["version"].is_number_unsigned()) {
    fail(EBADMSG, "{} has no version", what);
  }
  if (value["version"] > version) {
    fail(EPROTONOSUPPORT, "{} was written by a newer SpecREDS; upgrade this machine", what);
  }
  return value;
}

std::string to_text(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

}  // namespace specreds
