#include "monitor/runtime.h"

#include <deque>
#include <utility>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

namespace specreds {
namespace {

constexpr auto kWorkerIdleLimit = 10s;

}  // namespace

struct Runtime::State {
  boost::asio::io_context loop{1};

  std::mutex mutex;
  std::deque<Task> tasks;
  // The last to become idle is the first to work, so that spare workers time out.
  std::vector<std::condition_variable*> idle;
  std::size_t workers = 0;

  void work() {
    std::condition_variable wanted;
    std::unique_lock lock(mutex);
    for (;;) {
      while (!tasks.empty()) {
        Task task = std::move(tasks.front());
        tasks.pop_front();
        lock.unlock();
        std::exchange(task, nullptr)();
        lock.lock();
      }
      idle.push_back(&wanted);
      const bool timed_out = wanted.wait_for(lock, kWorkerIdleLimit) == std::cv_status::timeout;
      if (std::erase(idle, &wanted) > 0 && timed_out) break;
    }
    --workers;
  }
};

Runtime& Runtime::instance() {
  static Runtime runtime;
  return runtime;
}

Runtime::Runtime() : state_(new State) {
  std::thread([&loop = state_->loop] {
    const auto keep_running = boost::asio::make_work_guard(loop);
    loop.run();
  }).detach();
}

void Runtime::post(Task task) {
  boost::asio::post(state_->loop, std::move(task));
}

void Runtime::post_at(Clock::time_point time, Task task) {
  auto timer = std::make_shared<boost::asio::steady_timer>(state_->loop, time);
  timer->async_wait([timer, task = std::move(task)](const auto& /*error*/) { task(); });
}

void Runtime::offload(Task task) {
  const std::lock_guard lock(state_->mutex);
  state_->tasks.push_back(std::move(task));
  if (!state_->idle.empty()) {
    state_->idle.back()->notify_one();
    state_->idle.pop_back();
  } else if (state_->workers < kMaxWorkers) {
    try {
      std::thread([state = state_] { state->work(); }).detach();
      ++state_->workers;
    } catch (const std::system_error&) {  // Out of threads: the task waits for a worker.
    }
  }
}

}  // namespace specreds
