// Linux loop devices. Everything here throws Error.
#pragma once

#include <map>
#include <string>

#include "base/files.h"

namespace specreds {

enum class RequestSize { kUsual, kSmall };

/// Returns the path of a new direct-I/O loop device on `file`.
std::string attach_loop(const Descriptor& file, RequestSize size);

/// Undoes a setting, which an earlier user of the device may have left, that drops flushes.
void require_flushes(const std::string& device);

/// The attached loop devices' paths, by the name of their backing file.
std::map<std::string, std::string> attached_loops();

/// Throws EBUSY if it is mounted. The kernel finishes once nothing has the device open.
void detach_loop(const std::string& device);

/// The same, even if it is mounted.
void detach_loop_when_unused(const std::string& device);

/// Makes the device as large as its file is now.
void resize_loop(const std::string& device);

}  // namespace specreds
