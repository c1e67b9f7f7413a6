#pragma once

#include <cstdint>
#include <random>

namespace specreds {

/// Unpredictable, and never zero: for identities that must not collide across machines.
inline std::uint64_t random_id() {
  std::random_device source("/dev/urandom");
  return std::uniform_int_distribution<std::uint64_t>(1)(source);
}

}  // namespace specreds
