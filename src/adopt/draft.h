// A service as it is being written.
#pragma once

#include <filesystem>
#include <map>
#include <vector>

#include <fmt/format.h>

#include "base/json.h"
#include "base/mask.h"
#include "hosts/sent_files.h"

namespace specreds::adopt {

struct Draft {
  std::filesystem::path directory;             ///< For its secrets and its files.
  Json service;                                ///< With the keys of [[service]].
  std::map<std::string, std::string> secrets;  ///< By the file's name.
  SentFiles files;
  std::vector<std::string> left_out;
  std::vector<std::string> warnings;
  Mask mask;

  /// Returns the path of the file that will hold it.
  std::string keep_secret(const std::string& name, const std::string& value);
  /// If this variable is a secret, so is from now on any setting that has its value in it.
  void learn_secret(const std::string& name, const std::string& value);
  /// The value, or `{ file = "PATH" }` if it looks like a secret or is too long for a line.
  Json setting(const std::string& name, const std::string& value);
  /// Likewise for each word of a command.
  Json command(const std::string& name, const std::vector<std::string>& words);

  [[nodiscard]] std::string block() const;
  /// A secret that is there already stays, since an operator may have corrected it; and so does a
  /// file, with `keeps_files`. Only root can enter the directory. Throws Error.
  void write_files(bool keeps_files) const;
};

/// A member of Docker's answer, which has null, or nothing, for what is not set.
template <class Value>
Value member(const Json& object, const char* key) {
  return object.contains(key) && !object[key].is_null() ? object[key].get<Value>() : Value();
}
using Words = std::vector<std::string>;

/// The variables of a container's or an image's "Config".
std::map<std::string, std::string> environment_of(const Json& config);

}  // namespace specreds::adopt
