#include "librbd_patches/completion.h"

#include <unistd.h>

#include <cerrno>

#include "librbd_patches/stock.h"

namespace specreds::patch {

int EventQueue::configure(int descriptor, int type) {
  const MutexLock lock(mutex_);
  if (descriptor_ >= 0 || descriptor < 0) return -EINVAL;
  if (type != EVENT_TYPE_PIPE && type != EVENT_TYPE_EVENTFD) return -EINVAL;
  descriptor_ = descriptor;
  type_ = type;
  return 0;
}

void EventQueue::push(rbd_completion_t completion) {
  MutexLock lock(mutex_);
  if (descriptor_ < 0) return;
  finished_.push_back(completion);
  const std::uint64_t one = 1;
  const std::size_t length = type_ == EVENT_TYPE_EVENTFD ? sizeof one : 1;
  const int descriptor = descriptor_;
  lock.unlock();
  while (write(descriptor, &one, length) < 0 && errno == EINTR) {
  }
}

int EventQueue::poll(rbd_completion_t* completions, int most) {
  if (most <= 0) return -EINVAL;
  const MutexLock lock(mutex_);
  int count = 0;
  for (; count < most && !finished_.empty(); finished_.pop_front())
    completions[count++] = finished_.front();
  return count;
}

Completion* Completion::start(rbd_completion_t handle, std::shared_ptr<EventQueue> events) {
  auto* completion = static_cast<Completion*>(handle);
  ++completion->references_;
  completion->events_ = std::move(events);
  return completion;
}

void Completion::finish(ssize_t result) {
  result_ = result;
  has_result_ = true;
  if (callback_ != nullptr) callback_(this, argument_);
  if (events_) events_->push(this);
  {
    const MutexLock lock(mutex_);
    finished_ = true;
  }
  called_back_.notify_all();
  release();
}

rbd_completion_t Completion::make_stock() {
  auto relay = [](rbd_completion_t stock, void* ours) {
    const ssize_t result = STOCK(rbd_aio_get_return_value)(stock);
    STOCK(rbd_aio_release)(stock);
    static_cast<Completion*>(ours)->finish(result);
  };
  rbd_completion_t stock = nullptr;
  STOCK(rbd_aio_create_completion)(this, relay, &stock);
  return stock;
}

void Completion::abandon(rbd_completion_t stock) {
  STOCK(rbd_aio_release)(stock);
  release();
}

void Completion::wait() {
  MutexLock lock(mutex_);
  called_back_.wait(lock, [&]() REQUIRES(mutex_) { return finished_; });
}

void Completion::release() {
  if (--references_ == 0) delete this;
}

}  // namespace specreds::patch

using specreds::patch::Completion;

int rbd_aio_create_completion(void* cb_arg, rbd_callback_t complete_cb, rbd_completion_t* c) {
  *c = new (std::nothrow) Completion(cb_arg, complete_cb);
  return *c != nullptr ? 0 : -ENOMEM;
}

int rbd_aio_is_complete(rbd_completion_t c) {
  return static_cast<Completion*>(c)->has_result() ? 1 : 0;
}

int rbd_aio_wait_for_complete(rbd_completion_t c) {
  static_cast<Completion*>(c)->wait();
  return 0;
}

ssize_t rbd_aio_get_return_value(rbd_completion_t c) {
  return static_cast<Completion*>(c)->result();
}

void* rbd_aio_get_arg(rbd_completion_t c) {
  return static_cast<Completion*>(c)->argument();
}

void rbd_aio_release(rbd_completion_t c) {
  static_cast<Completion*>(c)->release();
}
