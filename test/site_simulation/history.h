// Every write that was made and every reply that a client heard: what the disks are judged by.
#pragma once

#include <stdexcept>

#include "test/site_simulation/image.h"

namespace specreds::site_simulation {

struct Violation : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline constexpr std::size_t kMostMembers = 3;
/// A write on each member's disk, or 0. It stands for all that came before it there.
using Knowledge = std::array<WriteId, kMostMembers>;

void learn(Knowledge& knowledge, const Knowledge& news);

/// The calls throw Violation.
class History {
 public:
  /// `causes` is what its writer had heard of.
  WriteId add(WriteId previous, std::size_t cell, std::uint64_t term, const Knowledge& causes);
  /// The write that left a disk like this. A disk that no write left so is torn.
  [[nodiscard]] WriteId identify(const Content& content, const char* what) const;

  /// Returns what a writer that begins from `start` has heard of.
  Knowledge on_start(std::size_t member, std::uint64_t term, WriteId start);
  void on_write(std::size_t member, WriteId previous, WriteId write);
  /// `is_promised` if it has to outlast the site, and not only the host.
  void on_reply(const Knowledge& shown, std::uint64_t term, bool is_promised);
  void promise_all_replies() { learn(promised_, heard_); }

  /// For disks that a promotion could activate. With `all`, it owes clients every reply.
  void check_promotion(const std::vector<Content>& disks, bool all) const;
  void on_activated(const std::vector<Content>& disks, std::uint64_t term, bool all);
  /// After a loss that the manual admits, disks need only be whole.
  void excuse() { is_excused_ = true; }
  [[nodiscard]] bool is_excused() const { return is_excused_; }
  [[nodiscard]] std::uint64_t term() const { return term_; }

 private:
  struct Entry {
    WriteId previous = 0;
    std::uint64_t term = 0;
    Content content{};
    Knowledge causes{};
  };
  void require(WriteId write, WriteId disk, const char* what) const;

  std::vector<Entry> writes_{1};
  std::uint64_t term_ = 1;
  Knowledge latest_{}, heard_{}, promised_{};  // In that term.
  bool is_excused_ = false;
};

}  // namespace specreds::site_simulation
