// Small helpers for text that comes from users or other programs.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace specreds {

std::string_view trim(std::string_view text);

std::string_view without_byte_order_mark(std::string_view text);

/// Splits at any of `separators`, and drops the empty parts.
std::vector<std::string> split(std::string_view text, std::string_view separators = " \t\r\n");

/// Trims, and turns each run of white space or control characters into one space.
std::string one_line(std::string_view text);

/// A JSON string literal. Bytes that are not UTF-8 become U+FFFD.
std::string json_string(std::string_view text);

/// 1 to `max_length` of [A-Za-z0-9_.-], the first a letter or digit: safe as a file name, a Docker
/// name, and a word in a command.
bool is_plain_name(std::string_view name, std::size_t max_length = 200);

}  // namespace specreds
