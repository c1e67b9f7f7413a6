// What an rbd_completion_t points to. librbd's own cannot be completed from outside, and a program
// makes one before it says which image it is for, so all of them are replaced.
#pragma once

#include <rbd/librbd.h>

#include <atomic>
#include <condition_variable>
#include <deque>
#include <memory>

#include "base/mutex.h"

namespace specreds::patch {

/// What rbd_set_image_notification() sets up, and rbd_poll_io_events() drains.
class EventQueue {
 public:
  int configure(int descriptor, int type);
  void push(rbd_completion_t completion);
  int poll(rbd_completion_t* completions, int most);

 private:
  Mutex mutex_;
  int descriptor_ GUARDED_BY(mutex_) = -1;
  int type_ GUARDED_BY(mutex_) = 0;
  std::deque<rbd_completion_t> finished_ GUARDED_BY(mutex_);
};

class Completion {
 public:
  Completion(void* argument, rbd_callback_t callback) : argument_(argument), callback_(callback) {}

  /// Keeps it alive until finish(), even if the program releases it before.
  static Completion* start(rbd_completion_t handle, std::shared_ptr<EventQueue> events);
  void finish(ssize_t result);

  /// Passes a started completion on to stock librbd: `call` gets one of librbd's own.
  template <class Call>
  auto forward(Call call) {
    rbd_completion_t stock = make_stock();
    const auto result = call(stock);
    if (result < 0) abandon(stock);
    return result;
  }

  void wait();
  void release();
  [[nodiscard]] void* argument() const { return argument_; }
  [[nodiscard]] bool has_result() const { return has_result_; }
  [[nodiscard]] ssize_t result() const { return result_; }

 private:
  rbd_completion_t make_stock();
  void abandon(rbd_completion_t stock);

  void* const argument_;
  const rbd_callback_t callback_;
  std::shared_ptr<EventQueue> events_;
  std::atomic<int> references_{1};
  std::atomic<ssize_t> result_{0};
  std::atomic<bool> has_result_{false};
  Mutex mutex_;
  std::condition_variable called_back_;
  bool finished_ GUARDED_BY(mutex_) = false;
};

}  // namespace specreds::patch
