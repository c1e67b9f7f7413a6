// Notices within about 70 ms that a host has fallen silent. For the loop thread.
//
// It keeps one connection to the host's Docker busy with pings, and looks only at whether TCP
// acknowledges them. A kernel does that however busy its machine is.
#pragma once

#include "hosts/docker.h"
#include "monitor/runtime.h"

namespace specreds {

class Pulse {
 public:
  /// `on_silence` runs at most once for each connection.
  Pulse(std::shared_ptr<Docker> docker, Task on_silence);

 private:
  void connect();
  void reconnect_later();
  void beat();

  std::shared_ptr<Docker> docker_;
  Task on_silence_;
  std::optional<Tunnel> tunnel_;
  std::optional<Clock::time_point> asked_;  // Until an answer begins.
  Scope scope_;
};

}  // namespace specreds
