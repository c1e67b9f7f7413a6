// Reading Ceph's settings from its options and its ceph.conf. The calls throw Error.
#pragma once

#include <filesystem>

#include <rados/librados.hpp>

#include "base/mutex.h"
#include "ceph/cluster.h"

namespace specreds::ceph_conf {

/// The options that librados needs before it can parse the others.
struct EarlyArguments {
  std::string name = "client.admin";
  std::string cluster;
  std::string conf;
  std::vector<std::string> rest;
};

EarlyArguments take_early_arguments(const CephArguments& given);
std::string absolute_path(std::string_view path);
/// The files among which Ceph reads the first that exists.
std::vector<std::string> conf_candidates(const EarlyArguments& early);

struct ConfVersion {
  std::string path;  ///< Empty if there is no file.
  std::string stamp;

  static ConfVersion among(const std::vector<std::string>& candidates);
  bool operator==(const ConfVersion&) const = default;
};

/// One reading of the settings. Ceph lets no address change in a context that has been used.
class Configuration {
 public:
  /// Relative paths start at `directory`.
  Configuration(const EarlyArguments& early, std::chrono::seconds timeout,
                const std::filesystem::path& directory);

  explicit Configuration(void* ceph_context);

  std::shared_ptr<librados::Rados> connect(const std::string& user);

  std::string setting(const char* name);

 private:
  librados::Rados rados_;
  /// Ceph crashes if two connections start its network threads at once.
  Mutex connecting_;
};

}  // namespace specreds::ceph_conf
