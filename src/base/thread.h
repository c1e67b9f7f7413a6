// The three ways to start a thread. Each thread has a name of up to 15 bytes, which `top -H` and
// gdb show, and a row in docs/threads.md.
#pragma once

#include <pthread.h>

#include <future>
#include <thread>
#include <type_traits>
#include <utility>

namespace specreds {

template <class Work>
auto with_thread_name(const char* name, Work work) {
  return [name, work = std::move(work)]() mutable {
    pthread_setname_np(pthread_self(), name);
    return work();
  };
}

/// For a loop. Its owner asks it to stop and joins it, on destruction. `work` may take a
/// std::stop_token.
class Thread : public std::jthread {
 public:
  Thread() = default;
  template <class Work>
  Thread(const char* name, Work work)
      : jthread([name, work = std::move(work)](const std::stop_token& stop) mutable {
          pthread_setname_np(pthread_self(), name);
          if constexpr (std::is_invocable_v<Work&, std::stop_token>) {
            work(stop);
          } else {
            work();
          }
        }) {}
};

/// For one job with a result. The future joins it, at the latest on destruction.
template <class Work>
[[nodiscard]] auto in_parallel(const char* name, Work work) {
  return std::async(std::launch::async, with_thread_name(name, std::move(work)));
}

/// For what nobody can join: a call that may never return, or a loop that ends with the process.
/// `work` must own all that it uses, unless that lives as long as the process.
template <class Work>
void leave_running(const char* name, Work work) {
  std::thread(with_thread_name(name, std::move(work))).detach();
}

}  // namespace specreds
