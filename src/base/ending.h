// How a container ended.
#pragma once

#include <string>
#include <vector>

namespace specreds {

struct Ending {
  int exit_code = 0;
  bool out_of_memory = false;
  std::vector<std::string> last_lines;

  bool operator==(const Ending&) const = default;
};

}  // namespace specreds
