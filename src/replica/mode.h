// When a write counts as done, and what replies wait for. docs/commit-modes.md compares them.
#pragma once

#include <array>
#include <chrono>
#include <string_view>

#include "base/error.h"

namespace specreds {

enum class CommitMode { kLocal, kLocalPipelined, kRemotePipelined, kRemoteSync, kRemoteAsync };

inline constexpr std::array<std::string_view, 5> kCommitModeNames{
    "local", "local-pipelined", "remote-pipelined", "remote-sync", "remote-async"};

inline std::string_view name_of(CommitMode mode) {
  return kCommitModeNames.at(static_cast<std::size_t>(mode));
}

/// Throws EINVAL.
inline CommitMode parse_commit_mode(std::string_view text) {
  for (std::size_t i = 0; i < kCommitModeNames.size(); ++i) {
    if (kCommitModeNames[i] == text) return static_cast<CommitMode>(i);
  }
  fail(EINVAL,
       "the commit mode '{}' is not local, local-pipelined, remote-pipelined, remote-sync or "
       "remote-async",
       text);
}

inline bool is_remote(CommitMode mode) {
  return mode != CommitMode::kLocal && mode != CommitMode::kLocalPipelined;
}

/// Whether writes run ahead, so that replies must pass the gate.
inline bool is_pipelined(CommitMode mode) {
  return mode == CommitMode::kLocalPipelined || mode == CommitMode::kRemotePipelined;
}

/// A site releases replies only for this long after the other has shown that it is a standby. A
/// promoted site takes no client until it has run out.
inline constexpr std::chrono::seconds kSiteLease{2};

}  // namespace specreds
