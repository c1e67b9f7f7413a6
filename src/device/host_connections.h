// Which published port a container's connection came through. Docker has rewritten that by the time
// the container sees it, and only the host's connection tracking remembers.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "base/files.h"
#include "base/mutex.h"

namespace specreds {

class HostConnections {
 public:
  /// For the calling thread's network namespace. Throws Error.
  HostConnections();

  /// The host's port that the sender of this IPv4 TCP packet asked for. None if the host does not
  /// know, or if it was sent straight to the container, as Docker's proxy does for any port.
  std::optional<std::uint16_t> original_port(std::span<const unsigned char> packet);
  /// Throws Error if the kernel cannot be asked.
  void require_answers();

 private:
  /// Gives the answer's attributes, or sets errno.
  std::optional<std::string> ask(std::string_view addresses, std::string_view ports);

  Mutex mutex_;
  Descriptor socket_ GUARDED_BY(mutex_);
};

}  // namespace specreds
