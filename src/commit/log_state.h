// The record on a write log: whose it is, and what it is good for.
//
//        a shipper begins a copy          failover --to-site          the site's leader
//   ---------------------------> standby -------------------> promoting ---------------> active
//                                   ^                                                      |
//                                   '---------------------- deposed <----------------------'
//                                                                     the other has a later term
#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "commit/batch.h"

namespace specreds::commit {

enum class SiteRole { kActive, kStandby, kPromoting, kDeposed };

/// What an active site knows of the other.
enum class Protection {
  kAlone,      ///< It has no replica that could be promoted.
  kProtected,  ///< It may have one, and the mode's promise holds.
  kExposed,    ///< It may have one, and this site has carried on without it.
};

struct LogState {
  std::uint64_t pair = 0;  ///< Random, and the same at both sites. 0 if there never was another.
  std::uint64_t term = 1;  ///< One more with each promotion of a site.
  SiteRole role = SiteRole::kActive;
  std::uint64_t epoch = 0;   ///< One more with each writer.
  std::uint64_t stream = 0;  ///< Random. It changes if the image was written without the log.
  Protection protection = Protection::kAlone;
  /// For a replica: it is a whole disk at this position and any later one.
  std::optional<Position> whole_from;
  /// For a replica: random for each copy, so that a late request cannot take one for another.
  std::uint64_t copy = 0;

  [[nodiscard]] std::string encode() const;
  /// Throws EBADMSG or EPROTONOSUPPORT.
  static LogState decode(const std::string& text, const std::string& image);
  bool operator==(const LogState&) const = default;
};

struct LogHeader {
  std::string text;  ///< The state as stored, which guards every change. Empty if there is no log.
  LogState state;
  bool in_use = false;  ///< False if there is no log, or it was ended.
  /// The batches in [tail, head) are kept. The image has all before them.
  Position tail = 0;
  Position head = 0;
  /// The service's unprotected_after, which the monitor keeps up to date.
  std::optional<std::chrono::milliseconds> patience;

  [[nodiscard]] bool exists() const { return !text.empty(); }
  [[nodiscard]] bool is_paired() const { return state.pair != 0; }
};

}  // namespace specreds::commit
