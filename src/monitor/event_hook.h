// Tells an operator's program about each entry of the history, in order. For the loop thread.
#pragma once

#include <deque>

#include "base/json.h"
#include "base/log.h"
#include "base/process.h"
#include "monitor/runtime.h"

namespace specreds {

/// Nothing waits for the program, and nothing depends on its result.
class EventHook {
 public:
  void announce(const std::vector<std::string>& program, const Json& entry) {
    if (program.empty()) return;
    if (waiting_.size() == kMaxWaiting) {
      log::warning("event_hook", "{} events are waiting, so the oldest is dropped", kMaxWaiting);
      waiting_.pop_front();
    }
    waiting_.push_back({program,
                        {{"SPECREDS_EVENT", entry.at("kind")},
                         {"SPECREDS_SERVICE", entry.at("service")},
                         {"SPECREDS_HOST", entry.at("to")},
                         {"SPECREDS_EVENT_JSON", to_text(entry)}}});
    run_next();
  }

 private:
  static constexpr std::size_t kMaxWaiting = 1024;

  void run_next() {
    if (running_ || waiting_.empty()) return;
    running_ = true;
    scope_.offload([command = waiting_.front()] { return run(command, 10s); },
                   [this](const std::optional<std::string>& output, const std::string& error) {
                     if (!output) log::warning("event_hook", "{}", error);
                     running_ = false;
                     run_next();
                   });
    waiting_.pop_front();
  }

  std::deque<Command> waiting_;
  bool running_ = false;
  Scope scope_;
};

}  // namespace specreds
