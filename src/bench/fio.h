// Running fio.
#pragma once

#include "base/process.h"
#include "bench/target.h"
#include "bench/workspace.h"

namespace specreds::bench {

class Fio {
 public:
  using Options = std::vector<std::string>;

  /// Throws if fio is not installed.
  explicit Fio(const Cluster& cluster);

  // These return the one job of fio's JSON output.
  [[nodiscard]] Json on_image(const ImageSpec& spec, Side side, Options options) const;
  [[nodiscard]] Json on_device(const std::string& device, Options options) const;

  /// Leads any Ceph program to the cluster, as the same user and with no cache.
  [[nodiscard]] const std::map<std::string, std::string>& environment() const {
    return environment_;
  }

 private:
  [[nodiscard]] Json execute(Command command) const;

  Workspace workspace_;
  std::string user_;
  std::map<std::string, std::string> environment_;
};

}  // namespace specreds::bench
