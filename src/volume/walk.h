// A bounded walk through a tree that a container may have filled with anything, and may still be
// changing. It follows no symbolic link, and changes no access time.
#pragma once

#include <filesystem>
#include <functional>
#include <string>

#include "base/wait.h"

namespace specreds {

struct Walk {
  enum class Next { kFile, kDirectory, kStop };

  Clock::time_point deadline;
  /// Whether to leave out a directory and all below it.
  std::function<bool(const std::string& path)> skips;
  /// Called for a regular file, with its directory's descriptor. After kDirectory, that directory's
  /// other files are passed over, but not its directories.
  std::function<Next(int directory, const std::filesystem::path& path)> on_file;
  /// Called for a directory that is unreadable or too deep.
  std::function<void(const std::string& path)> on_unseen;

  /// The paths above start with `name` in place of `root`. False if it was stopped, or ran out of
  /// time or entries.
  [[nodiscard]] bool through(const std::filesystem::path& root, const std::string& name) const;
};

}  // namespace specreds
