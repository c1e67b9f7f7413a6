// Lets one thread at a time work on each of any number of named things.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <functional>
#include <memory>
#include <set>
#include <stop_token>
#include <string>

#include "base/mutex.h"
#include "base/wait.h"

namespace specreds {

class Turns {
 public:
  /// Waits until nobody has any of `names`, and has them all while the result lives. That is null
  /// if it was stopped first. `on_delay` runs once, if the wait is longer than `patience`.
  [[nodiscard]] std::shared_ptr<void> take(const std::set<std::string>& names,
                                           const std::stop_token& stop, Clock::duration patience,
                                           const std::function<void()>& on_delay) {
    auto are_free = [&]() REQUIRES(mutex_) {
      return std::none_of(names.begin(), names.end(),
                          [&](const std::string& name)
                              REQUIRES(mutex_) { return taken_.contains(name); });
    };
    MutexLock lock(mutex_);
    if (!freed_.wait_for(lock, stop, patience, are_free) && !stop.stop_requested()) {
      lock.unlock();
      on_delay();
      lock.lock();
    }
    if (!freed_.wait(lock, stop, are_free) || stop.stop_requested()) return nullptr;
    taken_.insert(names.begin(), names.end());
    return {this, [names](Turns* turns) { turns->give_back(names); }};
  }

 private:
  void give_back(const std::set<std::string>& names) {
    const MutexLock lock(mutex_);
    for (const std::string& name : names) taken_.erase(name);
    freed_.notify_all();
  }

  Mutex mutex_;
  std::condition_variable_any freed_;
  std::set<std::string> taken_ GUARDED_BY(mutex_);
};

}  // namespace specreds
