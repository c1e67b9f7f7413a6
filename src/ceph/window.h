#pragma once

#include <memory>

#include "ceph/sequencer.h"

namespace specreds {

/// Starts one operation that will call the Done as a later task, or returns false if none is left.
using StartNext = std::function<bool(const Done&)>;

/// For tasks. Keeps up to `width` operations in flight until none is left or one fails.
inline void run_in_window(Sequencer& sequencer, unsigned width, StartNext start_next, Done done) {
  struct Window : std::enable_shared_from_this<Window> {
    StartNext start_next;
    Done record;
    bool failed = false;

    bool advance() {
      return !failed && start_next([self = shared_from_this()](int result) {
        self->record(result);
        self->failed |= result < 0;
        self->advance();
      });
    }
  };
  const auto window = std::make_shared<Window>();
  window->start_next = std::move(start_next);
  window->record = Gather(sequencer, std::move(done)).add();
  while (width-- > 0 && window->advance()) {
  }
}

}  // namespace specreds
