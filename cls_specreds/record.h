// What the tracker stores: one record for each image, in an xattr of its header object.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace specreds::cls {

inline constexpr const char* kRecordXattr = "specreds.tracker";
/// Where librbd keeps the image's exclusive lock.
inline constexpr const char* kLockXattr = "lock.rbd_lock";
/// The most generations that may await folding, and the most that may await deletion.
inline constexpr std::size_t kMaxPendingGenerations = 64;

/// One open disk. The session is random and lasts as long as the disk is open; the address is that
/// of its current RADOS connection. Session 0 is nobody.
struct Client {
  std::uint64_t session = 0;
  std::string address;

  [[nodiscard]] bool valid() const { return session != 0 && !address.empty(); }
  bool operator==(const Client&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.session, self.address); }
};

struct Parent {
  Client client;
  /// The address is the registered writer: it must be fenced before anyone else reads or writes.
  bool may_write = false;
  /// A super has named this address, so a fence is no reason for the session to stop.
  bool fence_expected = false;

  bool operator==(const Parent&) const = default;
  static void fields(auto& self, auto& visit) {
    visit(self.client, self.may_write, self.fence_expected);
  }
};

/// How to find a generation's overlays.
enum class Overlays : std::uint8_t {
  kNone,      ///< No child has opened it.
  kIndexed,   ///< The last child closed, and listed them in the index object.
  kUnlisted,  ///< Only the open child knows. If it is gone, sweep.
  kLast = kUnlisted
};

struct Generation {
  std::uint64_t number = 0;
  std::uint64_t size_bytes = 0;  ///< The image's size at super.
  Overlays overlays = Overlays::kNone;

  bool operator==(const Generation&) const = default;
  static void fields(auto& self, auto& visit) {
    visit(self.number, self.size_bytes, self.overlays);
  }
};

struct Speculation {
  Generation generation;
  bool is_final = false;
  std::string fence_address;  ///< The registered writer at super; empty if there was none.
  bool sealed = false;        ///< The fence is complete, so a child may open.
  bool dirty = false;
  /// An address without a session is an evicted child that may not be fenced yet.
  Client child;

  bool operator==(const Speculation&) const = default;
  static void fields(auto& self, auto& visit) {
    visit(self.generation, self.is_final, self.fence_address, self.sealed, self.dirty, self.child);
  }
};

struct Discarded {
  Generation generation;
  std::string child_address;  ///< To be fenced before anyone else deletes the overlays.

  bool operator==(const Discarded&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.generation, self.child_address); }
};

/// For people to watch. No decision depends on it.
struct FoldProgress {
  std::uint64_t objects_done = 0;
  std::uint64_t objects_total = 0;

  bool operator==(const FoldProgress&) const = default;
  static void fields(auto& self, auto& visit) { visit(self.objects_done, self.objects_total); }
};

struct Record {
  static constexpr std::uint8_t kVersion = 1;

  std::uint64_t last_generation = 0;
  std::uint64_t last_promoted = 0;
  Parent parent;
  std::optional<Speculation> speculation;
  std::vector<Generation> unfolded;  ///< Promoted, oldest first. They are part of the disk.
  std::vector<Discarded> discarded;
  FoldProgress fold;

  bool operator==(const Record&) const = default;
  static void fields(auto& self, auto& visit) {
    visit(self.last_generation, self.last_promoted, self.parent, self.speculation, self.unfolded,
          self.discarded, self.fold);
  }
};

}  // namespace specreds::cls
