// Finds the files that a container keeps anywhere but on its disk, which a move would leave behind.
#pragma once

#include <set>
#include <string>

#include "hosts/docker.h"

namespace specreds {

/// Directories, as the container names them. One that could not be searched to its end is listed.
struct OutsideFiles {
  std::set<std::string> layer;
  std::set<std::string> volumes;
};

/// Finds nothing if there is no such container. It touches no disk of ours. Throws Error.
OutsideFiles find_outside_files(Docker& local_engine, const std::string& container);

}  // namespace specreds
