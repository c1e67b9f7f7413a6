#include "base/process.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/wait.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxOutputBytes = 16384;

std::vector<std::string> environment_of(const Command& command) {
  std::vector<std::string> entries;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string text = *entry;
    if (!command.environment.contains(text.substr(0, text.find('=')))) entries.push_back(text);
  }
  for (const auto& [name, value] : command.environment) {
    entries.push_back(fmt::format("{}={}", name, value));
  }
  return entries;
}

std::vector<char*> pointers_to(std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (auto& string : strings) pointers.push_back(string.data());
  pointers.push_back(nullptr);
  return pointers;
}

/// False at the end of the output.
bool collect(int pipe, std::string& output) {
  std::array<char, kMaxOutputBytes> block{};
  const ssize_t count = ::read(pipe, block.data(), block.size());
  if (count > 0)
    output.append(block.data(), std::min<std::size_t>(count, kMaxOutputBytes - output.size()));
  return count != 0;
}

}  // namespace

pid_t spawn(const Command& command, const std::vector<int>& descriptors) {
  // Copies above the target range, so that placing one cannot overwrite another.
  const int count = static_cast<int>(descriptors.size());
  const auto null = Descriptor::open("/dev/null", O_RDWR);
  std::vector<Descriptor> copies;
  copies.reserve(descriptors.size());
  for (const int source : descriptors) {
    copies.emplace_back(
        check_system(::fcntl(source < 0 ? null.get() : source, F_DUPFD_CLOEXEC, count),
                     "cannot run {}", command.arguments.at(0)));
  }
  auto arguments = command.arguments;
  auto environment = environment_of(command);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  for (int i = 0; i < count; ++i) posix_spawn_file_actions_adddup2(&actions, copies[i].get(), i);
  posix_spawn_file_actions_addclosefrom_np(&actions, count);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
  pid_t child = 0;
  const int error = posix_spawnp(&child, arguments.at(0).c_str(), &actions, &attributes,
                                 pointers_to(arguments).data(), pointers_to(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  check(-error, "cannot run {}", arguments[0]);
  return child;
}

bool can_run(const std::string& program) {
  if (program.find('/') != std::string::npos) return ::access(program.c_str(), X_OK) == 0;
  const char* path = std::getenv("PATH");  // NOLINT(concurrency-mt-unsafe)
  const auto directories = split(path != nullptr ? path : "/bin:/usr/bin", ":");
  return std::any_of(directories.begin(), directories.end(),
                     [&](const auto& directory) { return can_run(directory + "/" + program); });
}

int wait_for(pid_t child) {
  int status = 0;
  while (::waitpid(child, &status, 0) < 0) {
    if (errno != EINTR) check_system(-1, "cannot wait for process {}", child);
  }
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

std::string run(const Command& command, std::chrono::milliseconds limit,
                const std::function<void()>& guard) {
  const std::string& name = command.arguments.at(0);
  std::array<int, 2> ends{};
  check_system(::pipe2(ends.data(), O_CLOEXEC), "cannot run {}", name);
  const Descriptor reader(ends[0]);
  Descriptor writer(ends[1]);
  ::fcntl(reader.get(), F_SETFL, O_NONBLOCK);
  const pid_t child = spawn(command, {-1, writer.get(), writer.get()});
  writer.reset();

  // It waits for the exit and not for the end of the output, which a grandchild could hold open.
  const Descriptor exit(static_cast<int>(::syscall(SYS_pidfd_open, child, 0)));
  std::array<pollfd, 2> waits{{{exit.get(), POLLIN, 0}, {reader.get(), POLLIN, 0}}};
  std::string output;
  for (const auto deadline = Clock::now() + limit; waits[0].revents == 0;) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
    try {
      if (left <= 0ms) fail(ETIMEDOUT, "{} did not finish within {} ms", name, limit.count());
      if (guard) guard();
    } catch (...) {
      ::kill(-child, SIGKILL);
      // A process that is stuck in the kernel may never end.
      leave_running("reaper", [child] { ::waitpid(child, nullptr, 0); });
      throw;
    }
    ::poll(waits.data(), waits.size(), static_cast<int>(std::min(left, 100ms).count()));
    if (waits[1].revents != 0 && !collect(reader.get(), output)) waits[1].fd = -1;
  }
  collect(reader.get(), output);
  if (const int status = wait_for(child); status != 0) {
    fail(EIO, "{} exited with {}: {}", name, status, one_line(output).substr(0, 500));
  }
  return output;
}

}  // namespace specreds
