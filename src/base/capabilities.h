#pragma once

#include <string_view>

namespace specreds {

/// Whether a container could use it to get round a hold or a gate. The name has no "CAP_".
inline bool defeats_guard(std::string_view capability) {
  return capability == "NET_ADMIN" || capability == "SYS_ADMIN" || capability == "SYS_MODULE" ||
         capability == "SYS_RAWIO";
}

}  // namespace specreds
