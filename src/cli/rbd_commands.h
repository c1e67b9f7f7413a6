// What the commands that SpecREDS adds to `rbd` do. Each returns the exit status or throws Error.
#pragma once

#include <optional>
#include <string>

#include "ceph/cluster.h"

namespace specreds::cli {

struct RbdArguments {
  CephArguments ceph;
  std::string spec;
  std::string pool;
  std::string rados_namespace;
  std::string image;
  std::string format = "plain";
  bool pretty_format = false;
  bool no_progress = false;
  bool no_map = false;
  bool is_final = false;
  bool promote = false;
  bool abort = false;
  std::string map_options;
};

int rbd_super(const RbdArguments& arguments);
int rbd_collapse(const RbdArguments& arguments);
int rbd_map(const RbdArguments& arguments);
/// Nothing if SpecREDS has not mapped that device or image.
std::optional<int> rbd_unmap(const RbdArguments& arguments);
int rbd_list_mapped(const RbdArguments& arguments);

}  // namespace specreds::cli
