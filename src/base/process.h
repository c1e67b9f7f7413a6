// Running other programs. No shell is involved, so every argument stays one piece of text.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <functional>
#include <map>
#include <string>
#include <vector>

namespace specreds {

struct Command {
  std::vector<std::string> arguments;              ///< The first is looked up in PATH.
  std::map<std::string, std::string> environment;  ///< On top of this process's.
};

/// `descriptors[n]` becomes the child's descriptor n, or /dev/null if it is -1; it gets no others.
/// The child leads a new process group, with default signal handling.
pid_t spawn(const Command& command, const std::vector<int>& descriptors);

/// Whether spawn() would find the program, and be allowed to run it.
bool can_run(const std::string& program);

/// The exit status, or 128 plus the signal.
int wait_for(pid_t child);

/// Returns what the command printed. Throws, quoting that, unless it exits with 0; after `limit`
/// it kills the command's process group. It calls `guard` ten times a second, and if that throws,
/// kills the group too.
std::string run(const Command& command, std::chrono::milliseconds limit,
                const std::function<void()>& guard = {});

}  // namespace specreds
