#pragma once

#include <stop_token>

#include "hosts/docker.h"

namespace specreds {

/// Until asked to stop, kills each container whose disk is lost: a deposed primary could otherwise
/// go on answering reads from memory.
void kill_deposed_containers(Docker& local_engine, const std::stop_token& stop);

}  // namespace specreds
