// Runs a disk's tasks one at a time and in order, so that they need no locks.
#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <memory>

#include "base/mutex.h"
#include "base/thread.h"

namespace specreds {

/// Gets 0 or a negative errno.
using Done = std::function<void(int)>;

/// Unlike an Asio strand, it runs a task on the thread that brings it whenever it is free. That
/// saves two thread switches on every I/O. Tasks must neither throw nor wait for other tasks.
class Sequencer {
 public:
  using Task = std::function<void()>;

  Sequencer();
  ~Sequencer();
  Sequencer(const Sequencer&) = delete;
  Sequencer& operator=(const Sequencer&) = delete;

  /// For tasks and Ceph's threads. The caller may end up running other tasks too.
  void run(Task task) { enter(std::move(task), true); }
  /// For any other thread. It runs at most its own task, so never a user's completion.
  void submit(Task task) { enter(std::move(task), false); }

  /// Like submit, but waits for the task's result.
  template <class Function>
  auto call(Function function) {
    auto task = std::make_shared<std::packaged_task<decltype(function())()>>(std::move(function));
    auto result = task->get_future();
    submit([task] { (*task)(); });
    return result.get();
  }

  /// Whether this thread is running a task, of any sequencer.
  static bool inside_task();

 private:
  void enter(Task task, bool may_run_others);
  void drain(MutexLock& lock) REQUIRES(mutex_);
  void help();

  Mutex mutex_;
  std::condition_variable handed_over_;
  std::deque<Task> tasks_ GUARDED_BY(mutex_);  // Bounded by the requests in flight.
  bool running_ GUARDED_BY(mutex_) = false;
  bool helper_has_turn_ GUARDED_BY(mutex_) = false;
  bool stopping_ GUARDED_BY(mutex_) = false;
  Thread helper_;
};

/// Joins several operations. `done` runs as a task, once every callback from add() has been called
/// and the Gather itself is gone. It gets the first error, or kFenced if any operation got that.
class Gather {
 public:
  Gather(Sequencer& sequencer, Done done);
  /// The callback must run as a task.
  [[nodiscard]] Done add() const;

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace specreds
