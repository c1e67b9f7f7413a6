// What a write log holds: writes in order, a batch at a time. docs/formats.md has the bytes.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include <rados/buffer.h>

namespace specreds::replica {

/// A byte offset in the endless sequence of a disk's batches. It is the same at both sites.
using Position = std::uint64_t;
/// Grows with each write that a stream takes, by what that write costs in memory.
using Mark = std::uint64_t;

inline constexpr std::uint64_t kLogBytes = 64U << 20;
inline constexpr std::uint64_t kMaxWriteBytes = 1U << 20;
inline constexpr std::uint64_t kMaxBatchBytes = 3U << 20;

struct Write {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  ceph::bufferlist data;  ///< Empty for zeroes.
  bool is_copy = false;   ///< The active site's image has these bytes already.
  Mark mark = 0;          ///< Not stored.

  [[nodiscard]] std::uint64_t end() const { return offset + length; }
  /// The part in [from, to), which must be within it.
  [[nodiscard]] Write part(std::uint64_t from, std::uint64_t to) const;
};

/// How far another disk of the group had got before a batch's writes completed.
struct Dependency {
  std::string image;
  Position position = 0;

  bool operator==(const Dependency&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.image, self.position); }
};

struct Batch {
  Position start = 0;
  std::uint64_t image_bytes = 0;
  std::vector<Dependency> after;
  std::vector<Write> writes;
  ceph::bufferlist bytes;  ///< As stored.

  [[nodiscard]] Position end() const { return start + bytes.length(); }
  /// Makes `bytes` from the rest. They share the writes' data.
  void encode();
};

using BatchList = std::vector<std::shared_ptr<const Batch>>;

/// The bytes of neighbouring batches.
ceph::bufferlist bytes_of(const BatchList& batches);

/// `bytes` are whole batches, of which the first is at `start`. Throws EBADMSG or EPROTONOSUPPORT.
std::vector<Batch> decode_batches(Position start, const ceph::bufferlist& bytes);

}  // namespace specreds::replica
