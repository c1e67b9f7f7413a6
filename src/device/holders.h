#pragma once

#include <string>

namespace specreds {

/// For a message: a few of the processes that have the block device open, or a file or a mount of
/// its file system. It asks no file system anything, and gives up after two seconds.
std::string describe_holders(const std::string& device);

}  // namespace specreds
