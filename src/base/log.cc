#include "base/log.h"

#include <atomic>

#include <spdlog/logger.h>
#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/stdout_sinks.h>

#include "base/text.h"

namespace specreds::log {
namespace {

constexpr const char* kTextPattern = "%Y-%m-%dT%H:%M:%S.%eZ %l %v";
constexpr const char* kJsonPattern = R"({"time":"%Y-%m-%dT%H:%M:%S.%eZ","level":"%l",%v})";

std::atomic<Level> least_level{Level::kWarning};
std::atomic<Format> line_format{Format::kText};

spdlog::logger& logger() {
  // Never destroyed: a library's threads may log while the program exits.
  static spdlog::logger* const instance = [] {
    auto* made = new spdlog::logger("", std::make_shared<spdlog::sinks::stderr_sink_mt>());
    made->set_pattern(kTextPattern, spdlog::pattern_time_type::utc);
    return made;
  }();
  return *instance;
}

}  // namespace

void configure(Level least, Format format) {
  least_level = least;
  line_format = format;
  logger().set_pattern(format == Format::kJson ? kJsonPattern : kTextPattern,
                       spdlog::pattern_time_type::utc);
}

void write(Level level, std::string_view subject, std::string_view message) {
  if (level < least_level) return;
  auto severity = spdlog::level::info;
  if (level == Level::kWarning) severity = spdlog::level::warn;
  if (level == Level::kError) severity = spdlog::level::err;
  const std::string line =
      line_format == Format::kJson
          ? fmt::format(R"("subject":{},"message":{})", json_string(subject), json_string(message))
          : one_line(fmt::format("{}: {}", subject, message));
  logger().log(severity, spdlog::string_view_t(line));
}

}  // namespace specreds::log
