// Two Ceph clusters, the unreliable way to them, and the checks on what they hold.
#pragma once

#include <map>

#include <fmt/core.h>

#include "replica/mode.h"
#include "test/site_simulation/history.h"
#include "test/site_simulation/scheduler.h"

namespace specreds::site_simulation {

/// A deliberate fault, to show that the checks can fail.
enum class Sabotage {
  kNone,
  kAppendsUnguarded,
  kNoLeaseWait,
  kNoLease,
  kClaimsIgnored,
  kNoCauses,
  kRepliesIgnoreGroup,
  kCopyOverwrites,
  kProtectionNotStored,
  kNoSettling,
  kNoSnapshot,
  kHandOverShipsNothing,
};

using Counters = std::map<std::string_view, std::uint64_t>;
using Operation = std::function<int(Image&)>;
using Answer = std::function<void(int result, const Image& after)>;

class Client;
class Writer;

struct Site {
  std::array<Image, kMostMembers> images;
  bool is_up = true;
  std::uint64_t cluster = 1;  ///< One that is built anew answers no request to the old one.
  std::uint64_t leader = 0;   ///< Every other is fenced.
  bool was_whole = false;
  std::array<Writer*, kMostMembers> primaries{};
};

class World : public Scheduler {
 public:
  World(std::uint64_t seed, Sabotage fault, bool traces, Counters& counts);
  ~World();
  World(const World&) = delete;
  World& operator=(const World&) = delete;

  template <class Kind, class... Args>
  Kind& start(Args... args) {
    auto process = std::make_unique<Kind>(*this, args...);
    return static_cast<Kind&>(*clients.emplace_back(std::move(process)));
  }
  template <class... Args>
  void trace(fmt::format_string<Args...> format, Args&&... args) const {
    if (!traces_) return;
    fmt::print("{:6} {}\n", (now() - began_) / 1ms,
               fmt::format(format, std::forward<Args>(args)...));
  }
  void note(std::string_view event);

  /// Whether every reply must outlast its site, whatever the status says.
  [[nodiscard]] bool is_lossless() const { return !patience && mode != CommitMode::kRemoteAsync; }
  [[nodiscard]] Group group_at(std::size_t site) const;
  static std::string name_of(std::size_t member) { return {static_cast<char>('a' + member)}; }

  /// Performs it at once, and checks the result.
  int perform(const Client& from, std::size_t site, std::size_t member, const Operation& operation);
  /// What a promotion would yield now, if it would be allowed. Returns the objection.
  std::string check_replicas(std::size_t site);
  /// A site lets clients reach it.
  void on_routing(std::uint64_t term);
  /// A site's gate lets a packet out.
  void on_packet(std::uint64_t term) const;

  const Sabotage sabotage;
  const std::size_t members;
  const CommitMode mode;
  const std::optional<std::chrono::milliseconds> patience;

  std::array<Site, 2> sites;
  History history;
  std::vector<std::unique_ptr<Client>> clients;
  unsigned trouble_percent = 0;  ///< Of requests that are lost, late or repeated.
  /// From that site to the other. What is sent meanwhile may arrive afterwards.
  std::array<Time, 2> cut_until;
  bool lost_a_site = false;

 private:
  void on_record(const Client& from, std::size_t site, std::size_t member, const LogState& before);

  const bool traces_;
  const Time began_ = now();
  Counters& counters_;
  std::map<std::uint64_t, bool> is_planned_;  // By term.
  std::uint64_t routed_term_ = 0;
};

/// A process that uses Ceph.
class Client : public Process {
 public:
  static constexpr std::size_t kAnywhere = 2;

  Client(World& world, std::size_t site, const char* kind);

  /// Requests arrive in order, unless there is trouble. A read has no operation.
  void send(std::size_t site, std::size_t member, Operation operation, Answer answer);
  /// Blocks, and throws Error.
  Image call(std::size_t site, std::size_t member, Operation operation = {});
  /// As the image's registered writer. That connection has no timeout, so nothing outlives its
  /// answer.
  void send_as(std::uint64_t writer, std::size_t member, Operation operation, Answer answer);
  Image call_as(std::uint64_t writer, std::size_t member, Operation operation);
  /// Writes batches to the image, in two parts at times.
  void apply_as(std::uint64_t writer, std::size_t member, const BatchList& batches, bool copies);

  const std::size_t home;
  const std::string name;
  bool hands_over = false;

 protected:
  [[nodiscard]] std::size_t away() const { return 1 - home; }

  World& world_;
  std::uint64_t leader_ = 0;  ///< If it is one.

 private:
  enum class Fate { kUsual, kLost, kUnanswered, kLate, kRepeated };
  void transmit(std::size_t site, std::size_t member, bool is_writer, Operation operation,
                Answer answer);
  Image await(const std::function<void(Answer)>& begin);

  std::array<Time, 2> last_arrival_, last_answer_;
  const Duration delay_;
};

}  // namespace specreds::site_simulation
