// The `specreds` commands that need only Ceph's options. Each returns the exit status or throws.
#pragma once

#include <string>
#include <vector>

#include "ceph/cluster.h"

namespace specreds::cli {

struct DriverArguments {
  std::string docker_socket = "/run/docker.sock";
  std::string other_site;
  bool json_logs = false;
  std::string hook;  ///< "boot" or "shutdown", for specreds-host.service alone.
};
[[noreturn]] void run_volume_driver(const CephArguments& ceph, const DriverArguments& arguments);
/// At boot, it throws EADDRINUSE if Docker has to be restarted.
int run_host_hook(const DriverArguments& arguments);

struct TidyArguments {
  std::string image;
  std::vector<std::string> pools;
  std::string rados_namespace;
  std::string gone_machine;
  unsigned grace_seconds = 0;
};
int tidy(const CephArguments& ceph, const TidyArguments& arguments);

}  // namespace specreds::cli
