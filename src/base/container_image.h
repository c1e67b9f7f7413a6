// One exact container image, whatever its tag means on each host.
#pragma once

#include <string>

namespace specreds {

struct ContainerImage {
  std::string id;
  std::string digest;  ///< REPOSITORY@DIGEST, by which it can be pulled; or empty.
  /// The same for two images with the same files and defaults, such as one built on each host.
  std::string content;

  /// By which a host can be asked for it.
  [[nodiscard]] const std::string& reference() const { return digest.empty() ? id : digest; }
  bool operator==(const ContainerImage&) const = default;
};

}  // namespace specreds
