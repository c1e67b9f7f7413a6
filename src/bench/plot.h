#pragma once

#include <filesystem>

#include "bench/report.h"

namespace specreds::bench {

/// Has gnuplot draw each of the report's plots as DIRECTORY/NAME.svg.
void write_plots(const Report& report, const std::filesystem::path& directory);

}  // namespace specreds::bench
