#pragma once

#include <map>

#include "commit/batch.h"

namespace specreds::site {

/// What a replica's log holds.
struct Backlog {
  commit::Position tail = 0;
  std::vector<commit::Batch> batches;
};

/// The furthest position in each log of a group, by image, such that every batch before it has all
/// that it depends on. It never moves back as the logs grow.
std::map<std::string, commit::Position> consistent_cut(const std::map<std::string, Backlog>& logs);

}  // namespace specreds::site
