#pragma once

#include <cstdlib>
#include <filesystem>

#include "base/error.h"
#include "base/files.h"

namespace specreds::bench {

/// A temporary directory that only its owner can read.
class Workspace {
 public:
  Workspace() : directory_(std::filesystem::temp_directory_path() / "specreds-bench-XXXXXX") {
    check_system(mkdtemp(directory_.data()) != nullptr ? 0 : -1, "cannot make {}", directory_);
  }
  ~Workspace() {
    // Only what is directly inside: something may still be mounted below.
    std::error_code ignored;
    for (const auto& entry : std::filesystem::directory_iterator(directory_, ignored)) {
      std::filesystem::remove(entry.path(), ignored);
    }
    std::filesystem::remove(directory_, ignored);
  }
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  [[nodiscard]] std::string path(const std::string& name) const { return directory_ + "/" + name; }
  /// Returns its path.
  std::string write(const std::string& name, std::string_view bytes) const {
    replace_file(path(name), bytes, Durability::kUntilReboot);
    return path(name);
  }

 private:
  std::string directory_;
};

}  // namespace specreds::bench
