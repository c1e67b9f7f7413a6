// The output gate: holds the packets of one netfilter queue until they are safe to send.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>

#include "base/thread.h"

namespace specreds::commit {

class PacketQueue;

/// The queue is the one of that number in the calling thread's network namespace.
/// The kernel drops a queue's packets while it is full or has no gate, and TCP sends them again.
class Gate {
 public:
  using WhenSafe = std::function<void(std::function<void()> release)>;

  /// Throws Error. A release that comes after this is gone does nothing.
  Gate(std::uint16_t queue, WhenSafe when_safe);

 private:
  std::shared_ptr<PacketQueue> queue_;
  Thread thread_;
};

/// Lets each packet of a queue pass at once, with the mark 1 if it is chosen and otherwise 0.
class Marker {
 public:
  /// Throws Error. `choose` gets a packet's headers.
  Marker(std::uint16_t queue, std::function<bool(std::span<const unsigned char>)> choose);

 private:
  Thread thread_;
};

/// Whether the start of an IP packet shows a TCP acknowledgement, or an answer to a SYN, with no
/// data. The kernel sends those whatever the application does, so they say nothing about it.
bool is_bare_acknowledgement(std::span<const unsigned char> packet);

}  // namespace specreds::commit
