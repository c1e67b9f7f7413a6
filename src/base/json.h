// JSON from files, sockets and other programs.
#pragma once

#include <string>
#include <string_view>

#include <nlohmann/json.hpp>

namespace specreds {

using Json = nlohmann::ordered_json;

/// Throws EINVAL for bad syntax or deep nesting. The message quotes none of the text.
Json parse_json(std::string_view text, std::string_view what);

/// For a stored object with a "version" member. Throws EPROTONOSUPPORT if that is above `version`.
Json parse_versioned(std::string_view text, int version, std::string_view what);

/// Never throws for text that is not UTF-8.
std::string to_text(const Json& value, int indent = -1);

}  // namespace specreds
