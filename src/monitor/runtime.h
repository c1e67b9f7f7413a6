// The monitor's threads: one that owns all state, and as many as it takes for calls that block.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "base/wait.h"

namespace specreds {

using Task = std::function<void()>;

/// Lives until the process ends, because a worker that is stuck cannot be waited for.
class Runtime {
 public:
  static Runtime& instance();

  /// Runs the task on the loop thread.
  void post(Task task);
  void post_at(Clock::time_point time, Task task);
  /// Runs the task on a worker. More start whenever tasks have waited for a few milliseconds, so
  /// none waits long behind a stuck one, up to kMaxWorkers. Each service has only a few at a time.
  void offload(Task task);
  /// For the loop thread. Opens a TCP connection and drops it, with no worker. `done` gets the
  /// errno, or 0.
  void knock(const std::string& address, std::uint16_t port, Clock::duration timeout,
             std::function<void(int)> done);

  static constexpr std::size_t kMaxWorkers = 8192;

 private:
  Runtime();
  struct State;
  State* state_;
};

/// Ties callbacks to an object on the loop thread: those that come after it is gone are dropped.
class Scope {
 public:
  void at(Clock::time_point time, Task task) const {
    Runtime::instance().post_at(time, guard(std::move(task)));
  }
  void after(Clock::duration delay, Task task) const { at(Clock::now() + delay, std::move(task)); }

  void knock(const std::string& address, std::uint16_t port, Clock::duration timeout,
             std::function<void(int)> done) const {
    Runtime::instance().knock(
        address, port, timeout,
        [alive = std::weak_ptr(alive_), done = std::move(done)](const auto& error) {
          if (!alive.expired()) done(error);
        });
  }

  /// Runs `work` on a worker, where it must use only what it owns. Then `done` gets its result, or
  /// nothing and the text of its exception, on the loop thread.
  template <class Work, class Done>
  void offload(Work work, Done done) const {
    Runtime::instance().offload(
        [alive = std::weak_ptr(alive_), work = std::move(work), done = std::move(done)]() mutable {
          std::optional<decltype(work())> value;
          std::string error;
          try {
            value = work();
          } catch (const std::exception& failure) {
            error = failure.what();
          }
          Runtime::instance().post(
              [alive, done = std::move(done), value = std::move(value), error]() mutable {
                if (!alive.expired()) done(std::move(value), error);
              });
        });
  }

 private:
  [[nodiscard]] Task guard(Task task) const {
    return [alive = std::weak_ptr(alive_), task = std::move(task)] {
      if (!alive.expired()) task();
    };
  }

  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace specreds
