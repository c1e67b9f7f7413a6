// A way to a directory that tells who is using it, and makes them wait.
//
// Docker asks for a volume before the container's namespaces exist, and has no later hook. But the
// runtime resolves the volume's path from inside them, before it runs the container's program. So
// that path leads through a symbolic link in a FUSE file system.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <functional>
#include <string>

namespace specreds {

/// Returns a path that leads to `directory` for the threads that `admit` returns for, and fails
/// with EPERM if it throws. It lasts as long as this process, and leaves no mount behind.
std::filesystem::path open_door(const std::filesystem::path& directory,
                                std::function<void(pid_t thread)> admit);

}  // namespace specreds
