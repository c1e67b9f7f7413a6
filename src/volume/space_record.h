// The last known state of each volume's file system. It is a file, so that the status needs no
// answer from a disk, and so that it outlasts the mount and the driver.
#pragma once

#include <optional>
#include <string>

#include "base/space.h"

namespace specreds {

/// None of these throws: a volume works without its record.
std::optional<Space> recorded_space(const std::string& volume);
void record_space(const std::string& volume, const Space& space);
void forget_space(const std::string& volume);

}  // namespace specreds
