#include "ceph/sequencer.h"

#include <cerrno>

namespace specreds {
namespace {

thread_local unsigned task_depth = 0;

void execute(Sequencer::Task task) noexcept {
  ++task_depth;
  task();
  task = nullptr;  // What it captured may schedule more as it goes.
  --task_depth;
}

}  // namespace

Sequencer::Sequencer() : helper_("sequencer", [this] { help(); }) {}

Sequencer::~Sequencer() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
    handed_over_.notify_all();
  }
  helper_.join();
}

bool Sequencer::inside_task() {
  return task_depth > 0;
}

void Sequencer::enter(Task task, bool may_run_others) {
  MutexLock lock(mutex_);
  if (running_) {
    tasks_.push_back(std::move(task));
    return;
  }
  running_ = true;
  lock.unlock();
  execute(std::move(task));
  lock.lock();
  if (may_run_others || tasks_.empty()) {
    drain(lock);
  } else {
    helper_has_turn_ = true;
    handed_over_.notify_all();
  }
}

void Sequencer::drain(MutexLock& lock) {
  while (!tasks_.empty()) {
    Task task = std::move(tasks_.front());
    tasks_.pop_front();
    lock.unlock(mutex_);
    execute(std::move(task));
    lock.lock(mutex_);
  }
  running_ = false;
  if (stopping_) handed_over_.notify_all();
}

void Sequencer::help() {
  MutexLock lock(mutex_);
  for (;;) {
    handed_over_.wait(
        lock, [&]() REQUIRES(mutex_) { return helper_has_turn_ || (stopping_ && !running_); });
    if (!helper_has_turn_) return;
    helper_has_turn_ = false;
    drain(lock);
  }
}

struct Gather::State {
  Sequencer& sequencer;
  Done done;
  int result = 0;

  State(Sequencer& owner, Done callback) : sequencer(owner), done(std::move(callback)) {}
  State(const State&) = delete;
  State& operator=(const State&) = delete;
  ~State() {
    sequencer.run([callback = std::move(done), code = result] { callback(code); });
  }
};

Gather::Gather(Sequencer& sequencer, Done done)
    : state_(std::make_shared<State>(sequencer, std::move(done))) {}

Done Gather::add() const {
  return [state = state_](int result) {
    if (result < 0 && (state->result == 0 || result == -ESHUTDOWN)) state->result = result;
  };
}

}  // namespace specreds
