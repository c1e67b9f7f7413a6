#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

namespace specreds {

/// Takes apart the output of a container without a terminal. Each frame of it is a descriptor,
/// three zeroes, a big-endian 32-bit length, and that many bytes.
class Frames {
 public:
  using Sink = std::function<void(int descriptor, std::string_view bytes)>;

  /// `bytes` may begin and end anywhere in a frame.
  void add(std::string_view bytes, const Sink& sink) {
    while (!bytes.empty()) {
      const std::string_view part = bytes.substr(0, left_ > 0 ? left_ : 1);
      bytes.remove_prefix(part.size());
      if (left_ > 0) {
        left_ -= part.size();
        sink(descriptor_, part);
      } else if ((header_ += part).size() == 8) {
        descriptor_ = header_[0] == 1 ? 1 : 2;
        for (const char c : header_.substr(4)) left_ = left_ << 8 | static_cast<std::uint8_t>(c);
        header_.clear();
      }
    }
  }

 private:
  std::string header_;
  std::size_t left_ = 0;
  int descriptor_ = 1;
};

}  // namespace specreds
