// What goes into and comes out of the state machine in failover.h.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/replication.h"

namespace specreds::failover {

using Duration = std::chrono::milliseconds;
using Time = std::chrono::steady_clock::time_point;

struct Policy {
  Duration probe_interval{250};
  Duration disk_timeout{5000};
  Duration route_interval{2000};
  unsigned aborts_before_final = 3;
  std::uint16_t port = 0;        ///< On the host, for new instances.
  std::uint16_t probe_port = 0;  ///< Likewise, if probes have one of their own.
};

/// One container with its volume. A serial is never used twice.
struct Instance {
  std::uint64_t serial = 0;
  std::string host;
  std::string address;
  std::uint16_t port = 0;
  std::uint64_t generation = 0;  ///< Of the child that it started on; 0 if it opened the parent.
  std::uint16_t probe_port = 0;

  [[nodiscard]] std::uint16_t port_to_probe() const { return probe_port != 0 ? probe_port : port; }
  bool operator==(const Instance&) const = default;
};

/// All that one leader leaves to the next. Any other instance up to `last_serial` is to be removed.
struct Placement {
  std::uint64_t last_serial = 0;
  std::optional<Instance> primary;
  std::optional<Instance> backup;
  bool proven = false;      ///< The primary has answered at least once.
  bool has_served = false;  ///< Some primary has.
  /// The last generation that had been promoted when the primary got the disk.
  std::optional<std::uint64_t> lineage;
  bool paused = false;
  /// Hosts of earlier primaries, which the route may still lead to.
  std::vector<std::string> maybe_routed;

  bool operator==(const Placement&) const = default;
};

struct DiskView {
  std::uint64_t open_generation = 0;  ///< 0 if there is no speculation.
  bool dirty = false;
  std::uint64_t last_promoted = 0;
  bool has_parent = false;
  bool has_discarded = false;
  bool folding = false;
};

/// One attempt to get the service going, for the history. Steps that did not happen are unset.
struct Episode {
  std::string kind;  ///< start, restart, switchover, failover, false_alarm or aborted.
  std::string cause;
  std::string from;
  std::string to;
  std::uint64_t serial = 0;
  bool is_final = false;
  std::optional<Time> last_answer;
  Time noticed;
  std::optional<Time> disk_ready;
  std::optional<Time> started;
  std::optional<Time> answered;
  Time ended;
};

enum class Verb {
  kSave,     ///< The placement.
  kInspect,  ///< The disk. This and the next five answer with a DiskView.
  kSuper,    ///< Only begins it. The backup starts during kSeal, and its mount waits for that.
  kSeal,
  kPromote,
  kAbort,
  kCleanUp,
  kStart,
  kStop,
  kRemove,
  kProbe,
  kCut,      ///< Cut clients off every other instance.
  kRelease,  ///< End the hold on its traffic.
  kRoute,
  kRecord,  ///< The episode. It alone gets no Result.
};

const char* name_of(Verb verb);

struct Action {
  Verb verb = Verb::kInspect;
  Time issued;
  Instance instance;
  bool is_final = false;
  std::optional<Placement> placement;
  std::optional<Episode> episode;
};

/// A failure means that the outcome is unknown.
struct Result {
  Action action;
  bool ok = false;
  std::string message;  ///< The error, or a complaint that came with success.
  DiskView disk;
  std::uint64_t generation = 0;  ///< The one that kSuper made.
  bool promoted = false;
};

struct Sighting {
  bool running = false;
  bool mapped = false;
  bool held = false;
  Duration disk_stalled{0};
  Replication replication;
};

/// All of the service's instances on one host.
struct HostReport {
  std::string host;
  Time asked;  ///< Nothing in the report is older.
  std::map<std::uint64_t, Sighting> instances;
};

/// This site's, where a service has two. From the most freedom to the least.
enum class Duty {
  kActive,
  kUnsure,  ///< No parent is opened.
  kStandby  ///< No instance is kept, and the disk is left alone.
};

enum class Command { kPause, kResume, kSwitchover, kFailover };

/// What is known of the hosts right now. Asking does no I/O.
class Hosts {
 public:
  struct Choice {
    std::string name;
    std::string address;
  };
  virtual ~Hosts() = default;
  [[nodiscard]] virtual bool is_up(const std::string& host) const = 0;
  /// The best of the acceptable hosts that could run the service at once.
  [[nodiscard]] virtual std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable) const = 0;
};

struct Status {
  /// healthy, starting, failing, speculating, switching, paused or standby.
  std::string state;
  std::string primary;
  std::uint64_t serial = 0;
  std::string backup;
  bool folding = false;
  bool needs_host = false;
  std::vector<std::string> problems;
  std::optional<Replication> replication;  ///< Once the primary's host has reported.

  bool operator==(const Status&) const = default;
};

}  // namespace specreds::failover
