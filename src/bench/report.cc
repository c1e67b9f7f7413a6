#include "bench/report.h"

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "base/output.h"

namespace specreds::bench {
namespace {

constexpr int kVersion = 1;
constexpr std::size_t kMaxReportBytes = 16U << 20;

/// The member of `list` with that name, which is `fresh` if there was none.
Json& named(Json& list, const std::string& name, const Json& fresh) {
  for (Json& member : list) {
    if (member["name"] == name) return member;
  }
  list.push_back({{"name", name}});
  list.back().update(fresh);
  return list.back();
}

std::string number(const Json& value) {
  if (value.is_null()) return "-";
  const double real = value.get<double>();
  return fmt::format("{:.{}f}", real, real >= 100 ? 0 : real >= 10 ? 1 : 2);
}

std::string range(const Json& row, const char* least, const char* most) {
  if (!row.contains(least) || row.at("samples") == 1) return "-";
  return number(row.at(least)) + " to " + number(row.at(most));
}

}  // namespace

double median(Samples values) {
  std::sort(values.begin(), values.end());
  return (values.at(values.size() / 2) + values.at((values.size() - 1) / 2)) / 2;
}

Report::Report()
    : json_({{"version", kVersion}, {"results", Json::array()}, {"plots", Json::array()}}) {}

Report Report::read(const std::filesystem::path& path) {
  Report report;
  report.json_ = parse_versioned(read_file(path, kMaxReportBytes), kVersion, path.native());
  try {
    (void)report.text();
    (void)report.json_.at("plots");
  } catch (const Json::exception&) {
    fail(EINVAL, "{} is not the report of a benchmark", path.c_str());
  }
  return report;
}

void Report::add(const Label& label, const Samples& samples, const Samples& baseline) {
  const auto [least, most] = std::minmax_element(samples.begin(), samples.end());
  Json row{{"measure", label.measure},
           {"case", label.situation},
           {"contender", label.contender},
           {"unit", label.unit},
           {"samples", samples.size()},
           {"median", median(samples)},
           {"least", *least},
           {"most", *most},
           {"ratio", nullptr}};
  Samples ratios;
  for (std::size_t i = 0; i < std::min(samples.size(), baseline.size()); ++i) {
    if (baseline[i] > 0) ratios.push_back(samples[i] / baseline[i]);
  }
  if (!ratios.empty()) {
    row["ratio"] = median(ratios);
    row["least_ratio"] = *std::min_element(ratios.begin(), ratios.end());
    row["most_ratio"] = *std::max_element(ratios.begin(), ratios.end());
  }
  json_["results"].push_back(std::move(row));
}

void Report::draw(const std::string& plot, const Axes& axes, const std::string& line, double x,
                  const Samples& samples) {
  Json& figure = named(json_["plots"], plot,
                       {{"title", axes.title},
                        {"style", "lines"},
                        {"x_label", axes.x_label},
                        {"y_label", axes.y_label},
                        {"log_x", axes.log_x},
                        {"log_y", axes.log_y},
                        {"series", Json::array()}});
  const auto [least, most] = std::minmax_element(samples.begin(), samples.end());
  named(figure["series"], line, {{"points", Json::array()}})["points"].push_back(
      {x, median(samples), *least, *most});
}

std::string Report::text() const {
  std::vector<std::vector<std::string>> rows{
      {"MEASURE", "CASE", "CONTENDER", "N", "MEDIAN", "RANGE", "RATIO", "RANGE"}};
  for (const Json& row : json_.at("results")) {
    rows.push_back({row.at("measure"), row.at("case"), row.at("contender"),
                    to_text(row.at("samples")),
                    number(row.at("median")) + " " + row.at("unit").get<std::string>(),
                    range(row, "least", "most"), number(row.at("ratio")),
                    range(row, "least_ratio", "most_ratio")});
  }
  return table(rows);
}

}  // namespace specreds::bench
