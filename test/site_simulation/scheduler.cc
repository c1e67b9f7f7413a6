#include "test/site_simulation/scheduler.h"

namespace specreds::site_simulation {
namespace {

constexpr std::size_t kStackBytes = 96U << 10;

}  // namespace

void Scheduler::at(Time time, Process* owner, Task task) {
  events_.push_back({time, ++count_, owner, std::move(task)});
  std::push_heap(events_.begin(), events_.end());
}

void Scheduler::run_for(Duration length) {
  const Time end = now_ + length;
  while (!events_.empty() && events_.front().time <= end) {
    std::pop_heap(events_.begin(), events_.end());
    Event event = std::move(events_.back());
    events_.pop_back();
    now_ = event.time;
    if (event.owner == nullptr) {
      event.task();
    } else if (event.owner->is_frozen()) {
      at(event.owner->frozen_until_, event.owner, std::move(event.task));
    } else if (event.owner->is_alive()) {
      event.owner->run(event.task);
    }
  }
  now_ = end;
}

void Process::spawn(Task body) {
  Thread& thread = threads_.emplace_back();
  auto enter = [this, &thread, body = std::move(body)](boost::context::fiber&& caller) {
    thread.caller = std::move(caller);
    try {
      body();
    } catch (const std::exception&) {
      failure_ = std::current_exception();
    }
    return std::move(thread.caller);
  };
  thread.self = {std::allocator_arg, boost::context::fixedsize_stack(kStackBytes), enter};
  scheduler_.at(now(), this, [this, &thread] { resume(thread); });
}

void Process::run(const Task& task) {
  task();
  for (bool woke = true; alive_ && std::exchange(woke, false);) {
    // A thread may spawn another, so there is no iterator.
    for (std::size_t i = 0; alive_ && i < threads_.size(); ++i) {
      if (threads_[i].wakeup == nullptr || !threads_[i].wakeup->take()) continue;
      resume(threads_[i]);
      woke = true;
    }
  }
}

void Process::resume(Thread& thread) {
  ++thread.waits;
  thread.wakeup = nullptr;
  running_ = &thread;
  thread.self = std::move(thread.self).resume();
  if (failure_) std::rethrow_exception(failure_);
}

Task Process::waker() {
  return [this, &thread = *running_] { resume(thread); };
}

void Process::block() {
  Thread& thread = *running_;
  thread.caller = std::move(thread.caller).resume();
}

void Process::sleep(Duration length) {
  scheduler_.at(now() + length, this, waker());
  block();
}

void Process::wait(Wakeup& wakeup, Duration limit) {
  running_->wakeup = &wakeup;
  scheduler_.at(now() + limit, this, [this, &thread = *running_, waits = running_->waits] {
    if (thread.waits == waits) resume(thread);
  });
  block();
}

}  // namespace specreds::site_simulation
