#include "base/output.h"

#include <unistd.h>

#include <algorithm>
#include <csignal>

#include "base/error.h"
#include "base/text.h"

namespace specreds {

std::string table(const std::vector<std::vector<std::string>>& rows) {
  std::vector<std::size_t> widths;
  for (const auto& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (std::size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const auto& row : rows) {
    std::string line;
    for (std::size_t i = 0; i < row.size(); ++i)
      line += fmt::format("{:{}}  ", one_line(row[i]), widths[i]);
    text += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return text;
}

ProgressBar::~ProgressBar() {
  if (line_open_) (void)std::fputc('\n', stderr);
}

void ProgressBar::update(std::uint64_t done, std::uint64_t total) {
  const int percent =
      total == 0 ? 0 : static_cast<int>(std::min<std::uint64_t>(done * 100 / total, 99));
  const int step = isatty(STDERR_FILENO) == 1 ? 1 : 10;
  if (shown_ < 0 || percent / step > shown_ / step) draw(percent, "");
}

void ProgressBar::finish() {
  draw(100, "done.");
}

void ProgressBar::draw(int percent, const char* ending) {
  constexpr std::size_t kWidth = 30;
  if (!enabled_) return;
  shown_ = percent;
  const bool terminal = isatty(STDERR_FILENO) == 1;
  line_open_ = terminal && percent < 100;
  fmt::print(stderr, "{}{}: [{:<{}}] {}% complete...{}{}", terminal ? "\r" : "", title_,
             std::string(kWidth * percent / 100, '#'), kWidth, percent, ending,
             line_open_ ? "" : "\n");
}

int run_main(const char* program, const std::function<int()>& body) {
  int status = 0;
  try {
    status = body();
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}: {}\n", program, error.what());
    status = std::clamp(code_of(error), 1, 255);
  }
  if (std::fflush(stdout) != 0 && status == 0) status = errno;
  return status;
}

}  // namespace specreds
