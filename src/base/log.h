// One line for each event, on standard error. Any thread may log.
#pragma once

#include <string_view>

#include <fmt/core.h>

namespace specreds::log {

enum class Level { kInfo, kWarning, kError };
enum class Format { kText, kJson };

/// Until this is called, only warnings and errors are written, as text: right for a library.
void configure(Level least, Format format = Format::kText);

/// `subject` is the image, volume, host or service that the line is about.
void write(Level level, std::string_view subject, std::string_view message);

template <class... Args>
void info(std::string_view subject, fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kInfo, subject, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
void warning(std::string_view subject, fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kWarning, subject, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
void error(std::string_view subject, fmt::format_string<Args...> format, Args&&... args) {
  write(Level::kError, subject, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace specreds::log
