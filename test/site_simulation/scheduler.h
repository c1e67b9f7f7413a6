// Simulated time, and processes that can block in it, freeze and die. One seed decides everything.
#pragma once

#include <deque>
#include <functional>
#include <random>

#include <boost/context/fiber.hpp>

#include "base/wakeup.h"

namespace specreds::site_simulation {

using Duration = Clock::duration;
using Time = Clock::time_point;
using Task = std::function<void()>;

class Process;

class Scheduler {
 public:
  explicit Scheduler(std::uint64_t seed) : random_(seed) {}

  [[nodiscard]] Time now() const { return now_; }
  /// Throws what a process has thrown.
  void run_for(Duration length);
  /// `owner` is null for what happens whoever lives.
  void at(Time time, Process* owner, Task task);

  std::uint64_t nonce() { return random_() | 1; }
  std::uint64_t below(std::uint64_t limit) { return random_() % limit; }
  bool chance(unsigned percent) { return below(100) < percent; }
  Duration between(Duration least, Duration most) {
    return least + Duration(below((most - least).count() + 1));
  }

 private:
  struct Event {
    Time time;
    std::uint64_t number = 0;
    Process* owner = nullptr;
    Task task;

    bool operator<(const Event& other) const {
      return std::tie(time, number) > std::tie(other.time, other.number);
    }
  };

  std::mt19937_64 random_;
  Time now_ = Time() + 1h;
  std::vector<Event> events_;  // A heap.
  std::uint64_t count_ = 0;
};

/// Its threads take turns: one runs until it blocks. None may block inside a catch.
class Process {
 public:
  struct Thread {
    boost::context::fiber self, caller;
    std::uint64_t waits = 0;
    Wakeup* wakeup = nullptr;
  };

  explicit Process(Scheduler& scheduler) : scheduler_(scheduler) {}
  virtual ~Process() = default;
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;

  void spawn(Task body);
  void kill() { alive_ = false; }
  void freeze(Duration length) { frozen_until_ = now() + length; }
  [[nodiscard]] bool is_alive() const { return alive_; }
  [[nodiscard]] bool is_frozen() const { return now() < frozen_until_; }
  /// Unwinds the threads, which must happen before what they use is destroyed.
  void end() { threads_.clear(); }

  [[nodiscard]] Time now() const { return scheduler_.now(); }
  void sleep(Duration length);
  void wait(Wakeup& wakeup, Duration limit);
  /// The task that ends the running thread's next block().
  Task waker();
  void block();

 private:
  friend Scheduler;
  void run(const Task& task);
  void resume(Thread& thread);

  Scheduler& scheduler_;
  bool alive_ = true;
  Time frozen_until_;
  std::deque<Thread> threads_;
  Thread* running_ = nullptr;
  std::exception_ptr failure_;
};

}  // namespace specreds::site_simulation
