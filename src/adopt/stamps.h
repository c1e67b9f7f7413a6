// Tells which files of a tree may have changed between two moments, without reading them.
#pragma once

#include <unordered_set>

#include "adopt/workshop.h"

namespace specreds::adopt {

/// Each file's path, inode and time of change, which no program can set. The calls throw Error.
class Stamps {
 public:
  /// Any change after this returns gives its file another stamp. Empty on a file system that does
  /// not promise that.
  static std::optional<Stamps> take(Workshop& workshop, const std::string& place);

  /// From now on, this file counts as changed. The path is below the tree's root.
  void forget(const std::string& path) { forgotten_.insert(path); }
  /// Empty if there are too many to name, or if a name could not be passed to a command.
  [[nodiscard]] std::optional<std::vector<std::string>> changed(Workshop& workshop) const;

 private:
  std::string place_;
  std::unordered_set<std::uint64_t> hashes_;
  std::unordered_set<std::string> forgotten_;
};

}  // namespace specreds::adopt
