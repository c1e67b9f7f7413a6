// `specreds bench`, which works on any cluster. docs/benchmarks.md has the methods.
#pragma once

#include <string>
#include <vector>

#include "ceph/cluster.h"

namespace specreds::bench {

struct Options {
  std::string mode = "disk";  ///< Or "replay" or "show", which need `file`.
  std::string file;
  std::vector<std::string> only;
  std::string occupancy;
  unsigned depth = 64;
  std::string pool;
  unsigned rounds = 5;
  bool json = false;
  std::string output;
};

/// What `only` may list.
std::vector<std::string> disk_measures();

/// Works on scratch images, and removes them even after an error or an interrupt.
int run_command(const CephArguments& ceph, const Options& options);

}  // namespace specreds::bench
