// Writes to one of the store's tables in the background. For the loop thread.
#pragma once

#include "monitor/runtime.h"
#include "monitor/store.h"

namespace specreds {

/// A later value replaces one that is still waiting, so the queue is bounded by the keys.
class Outbox {
 public:
  Outbox(std::shared_ptr<Store> store, Table table) : store_(std::move(store)), table_(table) {}

  void put(const std::string& key, std::string value) {
    waiting_[key] = std::move(value);
    send();
  }

 private:
  void send() {
    if (sending_ || waiting_.empty()) return;
    sending_ = true;
    auto batch = std::make_shared<Store::Entries>(std::exchange(waiting_, {}));
    scope_.offload(
        [store = store_, table = table_, batch] {
          store->write(table, *batch);
          return true;
        },
        [this, batch](std::optional<bool> sent, const std::string& /*error*/) {
          if (!sent) waiting_.merge(*batch);
          scope_.after(sent ? 0ms : 500ms, [this] {
            sending_ = false;
            send();
          });
        });
  }

  std::shared_ptr<Store> store_;
  Table table_;
  Store::Entries waiting_;
  bool sending_ = false;
  Scope scope_;
};

}  // namespace specreds
