#pragma once

#include "base/process.h"
#include "net/socket.h"

namespace specreds {

/// An operator's command, told about the endpoint through its environment.
inline Command command_for(std::vector<std::string> arguments, const Endpoint& endpoint) {
  return {std::move(arguments),
          {{"SPECREDS_SERVICE", endpoint.service},
           {"SPECREDS_HOST", endpoint.host},
           {"SPECREDS_ADDRESS", endpoint.address},
           {"SPECREDS_PORT", std::to_string(endpoint.port)},
           {"SPECREDS_SERIAL", std::to_string(endpoint.serial)}}};
}

}  // namespace specreds
