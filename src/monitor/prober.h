// How the monitor runs a probe of any kind. For the loop thread.
#pragma once

#include "hosts/docker.h"
#include "monitor/runtime.h"
#include "probes/probe.h"

namespace specreds {

struct ProbeRequest {
  std::shared_ptr<const ProbeConfig> config;
  Endpoint endpoint;
  std::shared_ptr<Docker> engine;  ///< Of the instance's host, if that is in the pool.
};

/// Returns at once. `done` runs later on the loop thread, unless the scope has gone.
void start_probe(const Scope& scope, ProbeRequest request, std::function<void(Verdict)> done);

}  // namespace specreds
