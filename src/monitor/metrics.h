#pragma once

#include "monitor/board.h"

namespace specreds {

/// In Prometheus's text format. docs/reference.md lists the metrics.
std::string metrics_text(const Board::Content& content);

}  // namespace specreds
