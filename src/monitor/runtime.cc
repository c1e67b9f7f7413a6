#include "monitor/runtime.h"

#include <deque>
#include <utility>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

#include "base/mutex.h"
#include "base/thread.h"

namespace specreds {
namespace {

constexpr auto kWorkerIdleLimit = 10s;
/// Beyond this many, a burst of quick tasks queues instead of costing a thread each.
constexpr std::size_t kEagerWorkers = 32;
constexpr auto kQueueCheck = 5ms;

}  // namespace

struct Runtime::State {
  boost::asio::io_context loop{1};

  Mutex mutex;
  std::deque<Task> tasks GUARDED_BY(mutex);
  // The last to become idle is the first to work, so that spare workers time out.
  std::vector<std::condition_variable*> idle GUARDED_BY(mutex);
  std::size_t workers GUARDED_BY(mutex) = 0;
  std::uint64_t tasks_taken GUARDED_BY(mutex) = 0;
  bool checking_queue GUARDED_BY(mutex) = false;

  void add_workers(std::size_t count) REQUIRES(mutex) {
    try {
      for (; count > 0 && workers < kMaxWorkers; --count, ++workers)
        leave_running("worker", [this] { work(); });
    } catch (const std::system_error&) {  // Out of threads: the tasks wait for a worker.
    }
  }

  void check_queue_soon() REQUIRES(mutex) {
    if (std::exchange(checking_queue, true)) return;
    Runtime::instance().post_at(Clock::now() + kQueueCheck, [this, taken = tasks_taken] {
      const MutexLock lock(mutex);
      checking_queue = false;
      if (tasks.empty()) return;
      // If nothing has moved, all the workers are stuck, and more tasks may be about to be.
      add_workers(tasks_taken == taken ? std::min(tasks.size(), workers / 8 + 1) : 1);
      check_queue_soon();
    });
  }

  void work() {
    std::condition_variable wanted;
    MutexLock lock(mutex);
    for (;;) {
      while (!tasks.empty()) {
        Task task = std::move(tasks.front());
        tasks.pop_front();
        ++tasks_taken;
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
  leave_running("loop", [&loop = state_->loop] {
    const auto keep_running = boost::asio::make_work_guard(loop);
    loop.run();
  });
}

void Runtime::post(Task task) {
  boost::asio::post(state_->loop, std::move(task));
}

void Runtime::post_at(Clock::time_point time, Task task) {
  auto timer = std::make_shared<boost::asio::steady_timer>(state_->loop, time);
  timer->async_wait([timer, task = std::move(task)](const auto& /*error*/) { task(); });
}

void Runtime::offload(Task task) {
  const MutexLock lock(state_->mutex);
  state_->tasks.push_back(std::move(task));
  if (!state_->idle.empty()) {
    state_->idle.back()->notify_one();
    state_->idle.pop_back();
  } else if (state_->workers < kEagerWorkers) {
    state_->add_workers(1);
  } else {
    state_->check_queue_soon();
  }
}

void Runtime::knock(const std::string& address, std::uint16_t port, Clock::duration timeout,
                    std::function<void(int)> done) {
  using boost::asio::ip::tcp;
  struct Attempt {
    tcp::socket socket;
    boost::asio::steady_timer deadline;
  };
  auto attempt = std::make_shared<Attempt>(
      Attempt{tcp::socket(state_->loop), boost::asio::steady_timer(state_->loop, timeout)});
  attempt->deadline.async_wait([attempt](boost::system::error_code cancelled) {
    if (!cancelled) attempt->socket.cancel(cancelled);
  });
  boost::system::error_code invalid;  // Then the connection fails.
  attempt->socket.async_connect(
      {boost::asio::ip::make_address(address, invalid), port},
      [attempt, done = std::move(done)](const boost::system::error_code& error) {
        // A reset leaves no TIME_WAIT behind, which would use up the ports of a busy monitor.
        boost::system::error_code ignored;
        attempt->socket.set_option(tcp::socket::linger(true, 0), ignored);
        attempt->socket.close(ignored);
        attempt->deadline.cancel();
        done(error == boost::asio::error::operation_aborted ? ETIMEDOUT : error.value());
      });
}

}  // namespace specreds
