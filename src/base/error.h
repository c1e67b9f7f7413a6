// The one exception that SpecREDS throws on purpose.
#pragma once

#include <cerrno>
#include <stdexcept>
#include <string>
#include <system_error>

#include <fmt/core.h>

namespace specreds {

/// A message for people, and a positive errno for programs and exit codes.
class Error : public std::runtime_error {
 public:
  Error(int code, const std::string& message) : std::runtime_error(message), code_(code) {}
  [[nodiscard]] int code() const { return code_; }

 private:
  int code_;
};

inline std::string errno_text(int code) {
  return std::generic_category().message(code);
}

template <class... Args>
[[noreturn]] void fail(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, fmt::format(format, std::forward<Args>(args)...));
}

/// For Ceph's convention: a negative result is an errno. The errno's text ends the message.
template <class Result, class... Args>
Result check(Result result, fmt::format_string<Args...> format, Args&&... args) {
  if (result >= 0) return result;
  const int code = static_cast<int>(-result);
  fail(code, "{}: {}", fmt::format(format, std::forward<Args>(args)...), errno_text(code));
}

/// For the kernel's convention: -1, with the cause in errno.
template <class Result, class... Args>
Result check_system(Result result, fmt::format_string<Args...> format, Args&&... args) {
  return check<Result>(result < 0 ? -errno : result, format, std::forward<Args>(args)...);
}

/// The errno that best describes any exception.
inline int code_of(const std::exception& error) {
  if (const auto* ours = dynamic_cast<const Error*>(&error)) return ours->code();
  if (const auto* system = dynamic_cast<const std::system_error*>(&error)) {
    return system->code().value();
  }
  return dynamic_cast<const std::bad_alloc*>(&error) != nullptr ? ENOMEM : EIO;
}

}  // namespace specreds
