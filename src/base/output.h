// What the commands print.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace specreds {

/// Aligned columns; the first row is the heading.
std::string table(const std::vector<std::vector<std::string>>& rows);

/// On standard error: a bar on a terminal, and a line for each tenth elsewhere.
class ProgressBar {
 public:
  ProgressBar(std::string title, bool enabled) : title_(std::move(title)), enabled_(enabled) {}
  ~ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;

  void update(std::uint64_t done, std::uint64_t total);
  void finish();

 private:
  void draw(int percent, const char* ending);

  std::string title_;
  bool enabled_;
  int shown_ = -1;
  bool line_open_ = false;
};

/// Runs a command's body. An exception becomes "PROGRAM: message", with its errno as the status.
int run_main(const char* program, const std::function<int()>& body);

}  // namespace specreds
