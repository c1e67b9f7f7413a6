// A model of one disk at one site: its data, its snapshot, and commit/write_log.cc's transactions.
#pragma once

#include <array>

#include "replica/step.h"

namespace specreds::site_simulation {

using namespace replica;  // NOLINT(google-build-using-namespace)

/// Each write fills one cell with its own number. Later writes have greater ones.
using WriteId = std::uint32_t;
inline constexpr std::size_t kObjects = 3;
inline constexpr std::size_t kCellsPerObject = 2;
inline constexpr std::size_t kCells = kObjects * kCellsPerObject;
inline constexpr std::uint64_t kCellBytes = sizeof(WriteId);
using Content = std::array<WriteId, kCells>;

Write write_of(std::size_t cell, WriteId value);
/// `cells` has a bit for each cell that is written, since a round can be interrupted anywhere.
void apply(Content& content, const BatchList& batches, bool with_copies, std::uint64_t cells = ~0U);

/// The changes return 0 or a negative errno.
struct Image {
  Content content{};
  LogHeader log;
  std::shared_ptr<const BatchList> ring = std::make_shared<BatchList>();  ///< From tail to head.
  std::uint64_t copied_for = 0, copied = 0;
  std::uint64_t snapshot = 0;
  Content snapshot_content{};
  std::uint64_t writer = 0;  ///< Every other is fenced.

  [[nodiscard]] LogHeader header() const;
  [[nodiscard]] BatchList batches(Position from, Position to) const;
  /// With the log applied up to there.
  [[nodiscard]] Content content_at(Position position) const;

  [[nodiscard]] bool has(const LogState& seen) const { return log.exists() && log.state == seen; }
  int set_state(const LogState& seen, const LogState& state);
  int append(const LogState& seen, const BatchList& more, std::optional<Position> tail);
  int trim(const LogState& seen, Position from, Position to);
  int rewrite(const LogHeader& seen, const LogState& state, Position tail, Position head);
  int note_copied(const LogState& seen, std::uint64_t objects);
  int take_snapshot(std::uint64_t id);
  int drop_snapshot(std::uint64_t id);
};

}  // namespace specreds::site_simulation
