#pragma once

#include <chrono>

#include "ceph/connection.h"

namespace specreds {

/// Whether the image's pools answer writes within `limit`, all over. It changes nothing.
bool takes_writes(Connection& connection, const ImageInfo& info, std::chrono::milliseconds limit);

}  // namespace specreds
