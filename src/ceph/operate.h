#pragma once

#include <rados/librados.hpp>

#include "ceph/sequencer.h"

namespace specreds {

/// Sends one RADOS operation. `done` runs on a thread of Ceph's, or inside this call if it fails.
template <class Operation>
void operate(librados::IoCtx& pool, const std::string& object, Operation& operation, int flags,
             Done done) {
  struct Call {
    Done done;
    librados::AioCompletion* completion = nullptr;

    void finish(int result) {
      completion->release();
      std::unique_ptr<Call>(this)->done(std::min(result, 0));
    }
  };
  auto* call = new Call{std::move(done)};
  call->completion =
      librados::Rados::aio_create_completion(call, [](void* /*handle*/, void* argument) {
        auto* finished = static_cast<Call*>(argument);
        finished->finish(finished->completion->get_return_value());
      });
  int result = 0;
  if constexpr (std::same_as<Operation, librados::ObjectReadOperation>) {
    result = pool.aio_operate(object, call->completion, &operation, flags, nullptr);
  } else {
    result = pool.aio_operate(object, call->completion, &operation, flags);
  }
  if (result < 0) call->finish(result);
}

/// For tasks; `done` runs as a later task.
template <class Operation>
void operate(librados::IoCtx& pool, const std::string& object, Operation& operation, int flags,
             Sequencer& sequencer, Done done) {
  operate(pool, object, operation, flags, [&sequencer, done = std::move(done)](int result) mutable {
    sequencer.run([done = std::move(done), result] { done(result); });
  });
}

}  // namespace specreds
