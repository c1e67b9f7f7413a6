// The decisions for one service. There is no I/O, clock or thread here: events and the time go in,
// and actions come out.
//
//   place_parent -> starting -> answers ---------------------------.
//        ^                                                         v
//        |  the container ended                           Cut -> Release -> Route
//        '-------------- healthy <---------------------------------'   ^
//                         |  ^                                         |
//            missed probe |  | the primary answers                     | promoted
//                         v  |                                         |
//                        failing -> Super -> Seal -> race -> Promote --'
//                            ^                        |         |
//                            '-------- Abort <--------+---------' dirty
//
// Events only update what is known (events.cc). advance() then compares that with what should be:
// it decides (decisions.cc), and issues each action that is due and not under way (actions.cc). So
// a failed action is simply issued again, and a new leader needs only the Placement.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "failover/backoff.h"
#include "failover/types.h"

namespace specreds::failover {

class Failover {
 public:
  /// `placement` is the last one saved. `hosts` must outlive this.
  Failover(Policy policy, Placement placement, const Hosts& hosts, Time now);

  void on_result(Time now, const Result& result);
  void on_report(Time now, const HostReport& report);
  /// `host` may be empty. Returns why not, or "" if accepted.
  std::string on_command(Time now, Command command, const std::string& host);
  void on_reload(Policy policy);
  /// `term` counts the changes of site. Serials grow across them.
  void on_duty(Duty duty, std::uint64_t term);

  /// Call it after any event or change in the hosts, and at next_wakeup().
  std::vector<Action> advance(Time now);
  [[nodiscard]] Time next_wakeup() const { return wakeup_; }

  [[nodiscard]] Status status() const;
  [[nodiscard]] const Placement& placement() const { return placement_; }

 private:
  enum class Stage { kSuper, kSeal, kRace, kPromote, kAbort };
  enum class Exposure { kNone, kCut, kReleased, kRouted };
  /// Each lane has at most one action under way, so its results come in order.
  enum class Track { kSave, kDisk, kCleanUp, kRoute, kContainer, kProbe };
  using LaneKey = std::pair<Track, std::uint64_t>;
  struct Lane {
    bool busy = false;
    Time not_before;
    std::string problem;
  };
  struct Health {
    std::optional<Time> started;
    std::optional<Time> last_answer;
    std::string miss;  // Why the last probe missed; empty if it did not.
    bool ended = false;
    bool mapped = true;
    bool stalled = false;
    std::string start_error;
    bool collapsed_early = false;  // A backup that promoted itself, before it had answered.
    std::optional<Replication> replication;
  };
  struct Request {
    Command command;
    std::string host;
    std::optional<Time> stopped;  // For a switchover: when Stop came back.
  };

  // events.cc
  void on_probe(const Result& result);
  void on_disk(const Result& result);
  void on_collapsed(bool promoted);
  void on_container(const Result& result);
  void on_route(const Result& result);
  Health* health_of(std::uint64_t serial);

  // decisions.cc
  void decide();
  void steer_speculation();
  void stand_down();
  void tend_primary();
  void place_parent();
  void begin_speculation(const std::string& cause, bool is_final);
  void abort_speculation(const char* kind, const std::string& cause);
  void abort_as_dirty();
  void drop_primary();
  void drop_backup();
  void blame(const std::string& host);
  void begin_episode(const char* kind, const std::string& cause);
  void end_episode();
  Instance new_instance(const Hosts::Choice& host);
  [[nodiscard]] std::string primary_failure() const;
  [[nodiscard]] bool is_deposed() const;
  [[nodiscard]] bool is_free(const std::string& host, bool for_backup) const;
  [[nodiscard]] std::optional<Hosts::Choice> pick_host(bool for_backup) const;

  // actions.cc
  void act_on_disk();
  void act_on_containers();
  void act_on_route();
  Action* issue(Verb verb, const Instance& instance = {});
  static LaneKey lane_of(Verb verb, std::uint64_t serial);
  /// Also asks for a wake-up if not.
  bool reached(Time time);
  [[nodiscard]] bool is_saved() const { return saved_ == placement_; }

  Policy policy_;
  const Hosts& hosts_;
  Duty duty_ = Duty::kActive;
  Placement placement_;
  std::optional<Placement> saved_;  // Unknown while a Save is under way, and after one failed.
  Time now_;
  Time wakeup_;
  std::vector<Action> actions_;
  std::map<LaneKey, Lane> lanes_;

  std::optional<DiskView> disk_;
  Time disk_asked_;

  Health primary_;
  Health backup_;
  Time proven_at_;
  std::optional<Time> failing_since_;
  Stage stage_ = Stage::kSuper;  // While there is a backup.
  bool is_final_ = false;
  Exposure exposure_ = Exposure::kNone;
  Time exposure_changed_;
  std::map<std::uint64_t, std::string> strays_;  // Instances to remove, with their hosts.
  std::uint64_t discarding_ = 0;                 // The stray that was the last backup.

  std::optional<Request> request_;
  std::string preferred_host_;
  std::map<std::string, Time> avoid_until_;
  bool needs_host_ = false;
  Time quiet_until_;
  Time wait_for_strays_until_;
  unsigned dirty_aborts_ = 0;
  unsigned failed_parents_ = 0;
  std::string last_start_failure_;
  Backoff false_alarms_{2, Duration(1000), Duration(8000)};
  Backoff failed_starts_{1, Duration(500), Duration(30'000)};
  std::optional<Episode> episode_;
  std::vector<Episode> unrecorded_;
};

}  // namespace specreds::failover
