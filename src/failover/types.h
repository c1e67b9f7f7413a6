// What goes into and comes out of the state machine in failover.h.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/clients.h"
#include "base/container_image.h"
#include "base/ending.h"
#include "base/finding.h"
#include "base/replication.h"
#include "base/space.h"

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
  std::uint16_t container_port = 0;
  std::string name;   ///< The service's, for the commands that the status suggests.
  std::string probe;  ///< Its fingerprint.
  std::vector<std::string> scratch;
  bool starts_early = false;  ///< A backup may begin on a guess.
};

/// One container with its volume. A serial is never used twice.
struct Instance {
  std::uint64_t serial = 0;
  std::string host;
  std::string address;
  std::uint16_t port = 0;
  std::uint64_t generation = 0;  ///< Of the child that it started on; 0 if it opened the parent.
  std::uint16_t probe_port = 0;
  std::uint16_t container_port = 0;  ///< 0 if it is not known.

  [[nodiscard]] std::uint16_t port_to_probe() const { return probe_port != 0 ? probe_port : port; }
  bool operator==(const Instance&) const = default;
};

/// An operator has the disk, in a container with no application.
struct Repair {
  Instance instance;
  std::string owner;  ///< The token of that operator's command.

  bool operator==(const Repair&) const = default;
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
  /// The id of the RBD image that has been served. Empty until one has.
  std::string disk_id;
  /// What the last primary ran. Every instance runs the same, until a switchover.
  std::optional<ContainerImage> image;
  /// The fingerprint of the last probe that found an instance ready.
  std::optional<std::string> working_probe;
  /// Directories off the disk in which the primary keeps data that a move would leave behind.
  std::vector<std::string> data_outside;
  std::optional<Repair> repair;  ///< There is no primary and no backup meanwhile.

  bool operator==(const Placement&) const = default;
};

struct DiskView {
  std::uint64_t open_generation = 0;  ///< 0 if there is no speculation.
  bool dirty = false;
  std::uint64_t last_promoted = 0;
  bool has_parent = false;
  bool has_discarded = false;
  bool folding = false;
  std::string id;
  std::string misnamed;  ///< Set if the configured name no longer means this image.
};

/// An instance whose container has ended by itself.
struct Exit {
  std::string host;
  std::uint64_t serial = 0;
  Ending ending;

  bool operator==(const Exit&) const = default;
};

/// One attempt to get the service going, for the history. Steps that did not happen are unset.
struct Episode {
  /// start, restart, switchover, failover, false_alarm, aborted, failed_start or repair.
  std::string kind;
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
  std::optional<Exit> exit;
  bool is_early = false;  ///< Its backup began on a guess, so the start did not wait for the super.
};

enum class Verb {
  kSave,     ///< The placement.
  kInspect,  ///< The disk. This and the next five answer with a DiskView.
  kSuper,    ///< Only begins it. The backup starts during kSeal, and its mount waits for that.
  kSeal,
  kPromote,
  kAbort,
  kCleanUp,
  kTestCeph,  ///< Fails unless the disk's pool takes writes promptly.
  kStart,
  kConfirm,  ///< Fails unless a guess proves right for its generation. With none, ends it.
  kStop,
  kRemove,
  kProbe,
  kConsult,  ///< Ask the route and Ceph about a primary that misses its probes.
  kExamine,  ///< Find out what image a primary runs, and what it keeps off the disk.
  kDetain,   ///< Have new clients wait until the next kRoute. It is tried only once.
  kCut,      ///< Cut clients off every other instance.
  kRelease,  ///< End the hold on a backup's traffic; or sync what a first start has written.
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
  std::string disk_id;                  ///< The placement's.
  std::optional<ContainerImage> image;  ///< For kStart, likewise; for kExamine, if it is known.
  /// For kRemove: no client has used it, so nothing that it wrote needs to be kept.
  bool never_served = false;
  /// For kStart: it has no generation yet. It fails if the primary's disk turns out to be alive.
  bool is_guess = false;
};

/// What kConsult finds.
struct Opinion {
  Clients clients = Clients::kUnknown;
  bool reaches_ceph = false;  ///< Asked only if the route can connect.
};

/// What kExamine finds.
struct Examination {
  std::optional<ContainerImage> image;
  std::vector<std::string> outside;  ///< Directories off the disk that have files.
  /// Whether the service would not be the same without them, if that could be told.
  std::optional<bool> is_data = false;
};

/// A failure means that the outcome is unknown.
struct Result {
  Action action;
  bool ok = false;
  std::string message;  ///< The error, or a complaint that came with success.
  DiskView disk;
  std::uint64_t generation = 0;  ///< The one that kSuper made.
  bool promoted = false;
  RouteNews route;
  Finding finding = Finding::kSilent;  ///< Of a probe that is not ok. It is ok if it is kReady.
  Opinion opinion;
  Examination examination;
  std::optional<Ending> ending;  ///< After a kStop, if it could be read. Its lines are not masked.
};

struct Sighting {
  bool running = false;
  bool mapped = false;
  bool held = false;
  Duration disk_stalled{0};
  Replication replication;
  std::optional<Duration> disk_idle;  ///< Since its last request.
  std::optional<Space> space;
  std::optional<Ending> ending;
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

enum class Command {
  kPause,
  kResume,
  kSwitchover,
  kFailover,
  kRestart,     ///< A switchover to the same host and the same image.
  kAbort,       ///< Give up on an instance that is not ready, a repair, or a move.
  kAbortCut,    ///< Route clients though some may still reach an old primary.
  kAcceptDisk,  ///< Serve another RBD image.
  kRepair,
  kKeepRepair,  ///< Its operator is still there.
  kEndRepair,
  kCancelRepair,  ///< Its command could not be started.
};

/// An operator's command.
struct Order {
  Command command = Command::kPause;
  std::string host;         ///< Where to move to; may be empty.
  bool leave_data = false;  ///< Move despite Placement::data_outside.
  std::string token;        ///< The owner of a repair, or the id of the image to accept.
  bool force = false;       ///< Move though the next instance may never be found ready.
  bool in_place = false;    ///< Switch over to the primary's own host.
};

/// What is known of the hosts right now. Asking does no I/O.
class Hosts {
 public:
  struct Choice {
    std::string name;
    std::string address;
  };
  virtual ~Hosts() = default;
  [[nodiscard]] virtual bool is_up(const std::string& host) const = 0;
  [[nodiscard]] virtual bool can_guess(const std::string& host) const = 0;
  /// Empty if the host does not say, or the service has no other site.
  [[nodiscard]] virtual std::optional<bool> reaches_other_site(const std::string& host) const = 0;
  /// The best of the acceptable hosts that could run the service at once: from `image`, or else
  /// from the configured one.
  [[nodiscard]] virtual std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& image) const = 0;
};

struct Status {
  /// healthy, degraded, starting, failing, speculating, switching, repairing, paused or standby.
  std::string state;
  std::string primary;
  std::uint64_t serial = 0;
  std::string backup;
  bool folding = false;
  bool needs_host = false;
  std::vector<std::string> problems;
  std::optional<Replication> replication;  ///< Once the primary's host has reported.
  std::optional<Space> space;
  std::optional<Exit> last_exit;  ///< Until the service is back.
  std::vector<std::string> data_outside;
  std::optional<Repair> repair;
  std::string guess;  ///< Its host.

  bool operator==(const Status&) const = default;
};

}  // namespace specreds::failover
