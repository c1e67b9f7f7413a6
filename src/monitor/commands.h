// Operators' commands. They travel through a table in RADOS, so giving one takes a Ceph user who
// may write to the monitors' pool.
#pragma once

#include "failover/types.h"
#include "monitor/outbox.h"

namespace specreds {

struct CommandReply {
  std::string refusal;       ///< Empty if it was accepted.
  std::uint64_t serial = 0;  ///< Of the primary at that moment.
  std::string aborted;       ///< What an abort has ended.
};

/// As it is stored, and as operators know it.
const char* name_of(failover::Command command);

/// Blocks until the leader has answered; throws Error if there is none, or if it does not.
CommandReply send_command(Store& store, const std::string& service, const failover::Order& order);

/// The leader's end. For the loop thread.
class CommandReader {
 public:
  using Handler = std::function<CommandReply(const std::string& service, const failover::Order&)>;

  CommandReader(std::shared_ptr<Store> store, Handler handler);

 private:
  void poll();
  void handle(const Store::Entries& entries);

  std::shared_ptr<Store> store_;
  Handler handler_;
  Outbox replies_;
  std::map<std::string, Clock::time_point> answered_;
  Scope scope_;
};

}  // namespace specreds
