#pragma once

#include <atomic>

#include "base/error.h"
#include "base/thread.h"
#include "base/wait.h"
#include "monitor/store.h"

namespace specreds {

/// Keeps two commands from doing one job at once. If its holder dies, it runs out after kLength.
class StoreLock {
 public:
  static constexpr std::chrono::seconds kLength{10};

  /// Throws EBUSY, with `refusal`, if another still has it after `patience`.
  StoreLock(Store& store, std::string key, Clock::duration patience, const std::string& refusal)
      : store_(store), key_(std::move(key)) {
    if (!wait_until(patience, [&] { return store_.lock(key_, kLength, false); }, 250ms))
      fail(EBUSY, "{}", refusal);
    renewal_ = Thread("store-lock", [this](const std::stop_token& stop) {
      try {
        while (held_ && pause_unless_stopped(kLength / 5, stop))
          held_ = store_.lock(key_, kLength, true);
      } catch (const Error&) {
        held_ = false;
      }
    });
  }
  ~StoreLock() {
    renewal_ = {};
    store_.unlock(key_);
  }
  StoreLock(const StoreLock&) = delete;
  StoreLock& operator=(const StoreLock&) = delete;

  /// Throws ESTALE.
  void require_held() const {
    if (!held_) fail(ESTALE, "it could not renew its lock in Ceph");
  }

 private:
  Store& store_;
  const std::string key_;
  std::atomic<bool> held_ = true;
  Thread renewal_;
};

}  // namespace specreds
