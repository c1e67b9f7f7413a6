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

#include "replica/batch.h"

namespace specreds::replica {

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
  /// Random. It changes whenever a record could otherwise come back, so that a late request
  /// cannot take one for another. That includes each new copy.
  std::uint64_t copy = 0;
  /// Not 0 while a group's promotion has reserved this log; see promotion.h.
  std::uint64_t claim = 0;
  /// For a promotion: the operator accepts whatever this site has.
  bool forced = false;
  /// For a replica: it gets no more batches, and applies those that it has whatever they depend on.
  bool leaving = false;
  /// For a replica: the id of the snapshot with its last whole state, or 0 if there is none.
  /// Release 0.1.0 did not record it, and then the snapshot's name has to do.
  std::optional<std::uint64_t> snapshot;

  [[nodiscard]] std::string encode() const;
  /// Throws EBADMSG or EPROTONOSUPPORT.
  static LogState decode(const std::string& text, const std::string& image);
  bool operator==(const LogState&) const = default;
};

/// What the service's configuration says, which the monitor keeps up to date beside the record.
struct LogSettings {
  std::optional<std::chrono::milliseconds> patience;  ///< unprotected_after
  std::uint64_t copy_bytes_per_second = 0;            ///< 0 is no limit.

  bool operator==(const LogSettings&) const = default;
};

struct LogHeader {
  std::string text;  ///< The state as stored, which guards every change. Empty if there is no log.
  LogState state;
  bool in_use = false;  ///< False if there is no log, or it was ended.
  /// The batches in [tail, head) are kept. The image has all before them.
  Position tail = 0;
  Position head = 0;
  LogSettings settings;
  /// For a replica: the log and the image together have all of this many objects of its copy.
  std::uint64_t copied_objects = 0;

  [[nodiscard]] bool exists() const { return !text.empty(); }
  [[nodiscard]] bool is_paired() const { return state.pair != 0; }
  [[nodiscard]] bool is(SiteRole role) const { return is_paired() && state.role == role; }
  [[nodiscard]] bool is_replica() const {
    return is(SiteRole::kStandby) || is(SiteRole::kPromoting);
  }
};

}  // namespace specreds::replica
