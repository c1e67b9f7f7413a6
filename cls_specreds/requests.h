// The arguments of the class's methods. rules.h says what the tracker does with each.
#pragma once

#include <cerrno>
#include <cstdint>
#include <optional>
#include <string>

#include "cls_specreds/extent_map.h"
#include "cls_specreds/record.h"

namespace specreds::cls {

inline constexpr const char* kClassName = "specreds";

/// An OSD takes two errnos of a method for signals of its own, and never replies. After EINPROGRESS
/// it also keeps the object locked until it restarts. So a rule's result travels as another errno.
constexpr int result_on_wire(int result) {
  return result == -EAGAIN ? -ERESTART : result == -EINPROGRESS ? -ETXTBSY : result;
}
constexpr int result_from_wire(int result) {
  return result == -ERESTART ? -EAGAIN : result == -ETXTBSY ? -EINPROGRESS : result;
}

/// A method that does nothing. The class of 033c608 lacks it, and sends those two errnos as they
/// are. So a request that calls this first is refused by that class, and cannot hang in it.
inline constexpr const char* kAlwaysAnswersMethod = "always_answers";

struct RequestV1 {
  static constexpr std::uint8_t kVersion = 1;
};

/// Returns the Record.
struct Get : RequestV1 {
  static constexpr const char* kMethod = "get";
  static void fields(auto& /*self*/, auto& /*visit*/) {}
};

struct Begin : RequestV1 {
  static constexpr const char* kMethod = "begin";
  std::uint64_t generation = 0;
  std::uint64_t size_bytes = 0;
  bool is_final = false;

  [[nodiscard]] bool valid() const { return generation != 0; }
  static void fields(auto& self, auto& visit) {
    visit(self.generation, self.size_bytes, self.is_final);
  }
};

struct Seal : RequestV1 {
  static constexpr const char* kMethod = "seal";
  std::uint64_t generation = 0;
  /// The lock xattr whose holder, if any, the caller has fenced; the same operation removes it.
  /// Nothing if the caller found the generation dirty, and so leaves the lock alone.
  std::optional<std::string> fenced_lock;

  static void fields(auto& self, auto& visit) { visit(self.generation, self.fenced_lock); }
};

struct AttachParent : RequestV1 {
  static constexpr const char* kMethod = "attach_parent";
  Client client;
  bool must_write = false;
  /// For a new session: the parent that it succeeds, whose writer it has fenced.
  std::optional<Parent> replaces;

  [[nodiscard]] bool valid() const { return client.valid(); }
  static void fields(auto& self, auto& visit) {
    visit(self.client, self.must_write, self.replaces);
  }
};

struct ReleaseParent : RequestV1 {
  static constexpr const char* kMethod = "release_parent";
  std::uint64_t session = 0;

  [[nodiscard]] bool valid() const { return session != 0; }
  static void fields(auto& self, auto& visit) { visit(self.session); }
};

struct EvictChild : RequestV1 {
  static constexpr const char* kMethod = "evict_child";
  std::uint64_t generation = 0;
  std::string address;

  [[nodiscard]] bool valid() const { return !address.empty(); }
  static void fields(auto& self, auto& visit) { visit(self.generation, self.address); }
};

struct AttachChild : RequestV1 {
  static constexpr const char* kMethod = "attach_child";
  std::uint64_t generation = 0;
  Client client;
  std::string fenced_predecessor;
  Overlays overlays_seen = Overlays::kNone;

  [[nodiscard]] bool valid() const { return client.valid(); }
  static void fields(auto& self, auto& visit) {
    visit(self.generation, self.client, self.fenced_predecessor, self.overlays_seen);
  }
};

struct ReleaseChild : RequestV1 {
  static constexpr const char* kMethod = "release_child";
  std::uint64_t generation = 0;
  std::uint64_t session = 0;
  bool indexed = false;

  [[nodiscard]] bool valid() const { return session != 0; }
  static void fields(auto& self, auto& visit) {
    visit(self.generation, self.session, self.indexed);
  }
};

struct Collapse : RequestV1 {
  static constexpr const char* kMethod = "collapse";
  std::uint64_t generation = 0;
  bool promote = false;

  [[nodiscard]] bool valid() const { return generation != 0; }
  static void fields(auto& self, auto& visit) { visit(self.generation, self.promote); }
};

struct ReportFold : RequestV1 {
  static constexpr const char* kMethod = "report_fold";
  std::uint64_t session = 0;
  FoldProgress progress;
  std::uint64_t folded_through = 0;  ///< This generation and all before it have no overlay left.

  [[nodiscard]] bool valid() const { return session != 0; }
  static void fields(auto& self, auto& visit) {
    visit(self.session, self.progress, self.folded_through);
  }
};

struct ForgetDiscarded : RequestV1 {
  static constexpr const char* kMethod = "forget_discarded";
  std::uint64_t generation = 0;

  static void fields(auto& self, auto& visit) { visit(self.generation); }
};

/// A method of overlay objects. For Content::kData, the extent's bytes follow the encoding.
struct WriteOverlay : RequestV1 {
  static constexpr const char* kMethod = "write_overlay";
  static constexpr unsigned kEncodedBytes = 10;
  Extent extent;

  [[nodiscard]] bool valid() const { return extent.valid(); }
  static void fields(auto& self, auto& visit) { visit(self.extent); }
};

/// Like several of those, in order and in one transaction. Their bytes follow in the same order.
struct WriteOverlayBatch : RequestV1 {
  static constexpr const char* kMethod = "write_overlay_batch";
  static constexpr std::size_t kMaxWrites = 256;
  /// The version and the count.
  static constexpr unsigned kLeadingBytes = 5;
  static constexpr unsigned kExtentBytes = 9;
  std::vector<Extent> extents;

  [[nodiscard]] bool valid() const {
    for (const Extent& extent : extents) {
      if (!extent.valid()) return false;
    }
    return !extents.empty() && extents.size() <= kMaxWrites;
  }
  static void fields(auto& self, auto& visit) { visit(self.extents); }
};

}  // namespace specreds::cls
