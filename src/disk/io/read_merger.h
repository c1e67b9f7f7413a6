// An OSD's cost is mostly for each request. So the small reads of a scan, of which a recovery has
// many, share their requests.
#pragma once

#include <unordered_map>
#include <vector>

#include "ceph/geometry.h"
#include "ceph/sequencer.h"

namespace specreds {

/// A read waits only if many are open, it follows the last one closely, and its object has a
/// request in flight. It goes out when that ends, at the latest. For tasks only.
class ReadMerger {
 public:
  /// Its `done` must run as a later task.
  using Send = std::function<void(std::uint64_t offset, std::uint32_t length, char* target, Done)>;

  explicit ReadMerger(Send send) : send_(std::move(send)) {}

  void read(const Span& span, char* target, Done done);

 private:
  struct Read {
    Span span;
    char* target = nullptr;
    Done done;
  };

  [[nodiscard]] bool continues_the_scan(const Span& span) const;
  void send_waiting();

  Send send_;
  Span last_;
  std::vector<Read> waiting_;  // Of one object, by offset.
  std::size_t open_ = 0;
  std::unordered_map<std::uint64_t, std::size_t> requests_;  // In flight, by object.
};

}  // namespace specreds
