#pragma once

#include <chrono>
#include <semaphore>

namespace specreds {

/// One of a few places for work that takes much memory. It only smooths a burst: after `patience`
/// the work goes ahead anyway, so that work which is stuck cannot hold up the rest.
class Slot {
 public:
  Slot(std::counting_semaphore<>& places, std::chrono::seconds patience)
      : places_(places), held_(places.try_acquire_for(patience)) {}
  ~Slot() {
    if (held_) places_.release();
  }
  Slot(const Slot&) = delete;
  Slot& operator=(const Slot&) = delete;

 private:
  std::counting_semaphore<>& places_;
  bool held_;
};

}  // namespace specreds
