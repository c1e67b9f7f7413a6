// `specreds bench`: the child against plain RBD, on any cluster. docs/performance.md has the
// method.
#pragma once

#include <string>

#include "disk/cluster.h"

namespace specreds::bench {

struct Options {
  std::string pool;
  unsigned rounds = 5;
  bool json = false;
};

/// Works on scratch images, and removes them even after an error or an interrupt.
int run(const CephArguments& ceph, const Options& options);

}  // namespace specreds::bench
