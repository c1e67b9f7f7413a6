// What a benchmark found. The JSON is described in docs/benchmarks.md.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/json.h"

namespace specreds::bench {

using Samples = std::vector<double>;

double median(Samples values);

struct Label {
  std::string measure;
  std::string situation;
  std::string contender;
  std::string unit;
};

struct Axes {
  std::string title;
  std::string x_label;
  std::string y_label;
  bool log_x = false;
  bool log_y = false;
};

class Report {
 public:
  Report();
  /// Throws if the file is not a report.
  static Report read(const std::filesystem::path& path);

  /// One sample for each round. The ratio is the median of those to the baseline's, round by round.
  void add(const Label& label, const Samples& samples, const Samples& baseline = {});
  /// Adds a point, with the spread of its samples, to a line. `plot` becomes a file's name.
  void draw(const std::string& plot, const Axes& axes, const std::string& line, double x,
            const Samples& samples);

  [[nodiscard]] const Json& json() const { return json_; }
  [[nodiscard]] std::string text() const;

 private:
  Json json_;
};

}  // namespace specreds::bench
