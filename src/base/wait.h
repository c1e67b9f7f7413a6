// Bounded waiting for a condition that nothing announces.
#pragma once

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

namespace specreds {

using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace)
using Clock = std::chrono::steady_clock;

/// Polls, quickly at first. False if the condition still fails after `limit`.
template <class Condition>
[[nodiscard]] bool wait_until(Clock::duration limit, Condition&& condition,
                              std::chrono::milliseconds longest_pause = 50ms) {
  const auto deadline = Clock::now() + limit;
  for (auto pause = 1ms; !condition(); pause = std::min(pause * 2, longest_pause)) {
    if (Clock::now() >= deadline) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

/// False if it was asked to stop.
inline bool pause_unless_stopped(Clock::duration length, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait_for(lock, stop, length, [] { return false; });
  return !stop.stop_requested();
}

}  // namespace specreds
