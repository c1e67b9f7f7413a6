#include "bench/plot.h"

#include <algorithm>

#include "base/error.h"
#include "base/process.h"
#include "base/text.h"
#include "base/wait.h"
#include "bench/workspace.h"

namespace specreds::bench {
namespace {

/// Between single quotes, gnuplot expands nothing.
std::string quoted(const std::string& text) {
  std::string result = "'";
  for (const char c : one_line(text)) result += c == '\'' ? "''" : std::string(1, c);
  return result + "'";
}

/// A point is x and y, and perhaps the lowest and the highest y.
std::string row_of(double x, const Json& point) {
  const double y = point.at(1);
  const bool has_spread = point.size() == 4;
  return fmt::format("{} {} {} {}\n", x, y, has_spread ? point[2].get<double>() : y,
                     has_spread ? point[3].get<double>() : y);
}

std::string lines(const Json& plot) {
  std::string script = fmt::format(
      "set xlabel {}\nset ylabel {}\nset key below\n{}{}", quoted(plot.at("x_label")),
      quoted(plot.at("y_label")), plot.value("log_x", false) ? "set logscale x 2\n" : "",
      plot.value("log_y", false) ? "set logscale y\n" : "set yrange [0:*]\n");
  std::string command;
  int number = 0;
  for (const Json& series : plot.at("series")) {
    if (series.at("points").empty()) continue;
    script += fmt::format("$line{} << END\n", ++number);
    for (const Json& point : series.at("points")) script += row_of(point.at(0), point);
    script += "END\n";
    command += fmt::format("{} $line{} with yerrorlines lw 1.5 pt 7 ps 0.4 title {}",
                           command.empty() ? "plot" : ",", number, quoted(series.at("name")));
  }
  return script + command + "\n";
}

/// Across the page, so that long names fit.
std::string bars(const Json& plot) {
  std::string names;
  std::string data;
  int count = 0;
  for (const Json& point : plot.at("series").at(0).at("points")) {
    names += fmt::format("{}{} {}", count == 0 ? "" : ",", quoted(point.at(0)), count);
    data += row_of(count++, point);
  }
  return fmt::format(
      "$bars << END\n{}END\nset ytics ({}) scale 0\nset yrange [{}:-1]\nset xrange [0:*]\n"
      "set xlabel {}\nunset key\nset grid noytics\n"
      "plot $bars using 2:1:(0):2:($1-0.35):($1+0.35) with boxxyerror fs solid 0.5 lc 3, "
      "$bars using 2:1:3:4 with xerrorbars pt 0 lc 'black', "
      "$bars using 4:1:(sprintf('%.1f', $2)) with labels left offset 0.5,0\n",
      data, names, count, quoted(plot.at("y_label")));
}

}  // namespace

void write_plots(const Report& report, const std::filesystem::path& directory) {
  const Workspace workspace;
  for (const Json& plot : report.json().at("plots")) {
    std::string name;
    std::string script;
    try {
      name = plot.at("name");
      script = fmt::format(
          "set terminal svg size 720,440 font 'sans-serif,12' noenhanced background 'white'\n"
          "set output {}\nset title {}\nset grid\nset errorbars 0.5\n{}",
          quoted(workspace.path("plot.svg")), quoted(plot.at("title")),
          plot.at("style") == "bars" ? bars(plot) : lines(plot));
    } catch (const Json::exception&) {
      fail(EINVAL, "the report has a plot that is damaged");
    }
    if (!is_plain_name(name)) fail(EINVAL, "'{}' cannot be the name of a plot", one_line(name));
    run({{"gnuplot", "--default-settings", workspace.write("plot", script)}}, 60s);
    std::filesystem::copy_file(workspace.path("plot.svg"), directory / (name + ".svg"),
                               std::filesystem::copy_options::overwrite_existing);
  }
}

}  // namespace specreds::bench
