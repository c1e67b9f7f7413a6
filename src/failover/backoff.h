#pragma once

#include <algorithm>

#include "failover/types.h"

namespace specreds::failover {

/// A delay that doubles while something keeps happening, and is forgotten after a quiet spell.
class Backoff {
 public:
  /// The first `free` hits cause no delay.
  constexpr Backoff(unsigned free, Duration first, Duration longest)
      : free_(free), first_(first), longest_(longest) {}

  void hit(Time now) {
    hits_ = std::min(hits(now) + 1, free_ + kMaxDoublings);
    last_hit_ = now;
  }
  void forget() { hits_ = 0; }
  [[nodiscard]] unsigned hits(Time now) const { return now < last_hit_ + kQuietSpell ? hits_ : 0; }
  [[nodiscard]] Duration delay(Time now) const {
    const unsigned count = hits(now);
    return count <= free_ ? Duration(0) : std::min(first_ * (1 << (count - free_ - 1)), longest_);
  }

 private:
  static constexpr unsigned kMaxDoublings = 16;
  static constexpr Duration kQuietSpell{60'000};
  unsigned free_;
  Duration first_;
  Duration longest_;
  unsigned hits_ = 0;
  Time last_hit_;
};

}  // namespace specreds::failover
