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
// If the primary's host falls silent, the backup starts even before a probe is missed (guess.cc).
//
// Events and operators' commands only update what is known (events.cc, commands.cc). advance() then
// compares that with what should be: it decides (decisions.cc), and issues each action that is due
// and not under way (actions.cc). So a failed action is simply issued again, and a new leader needs
// only the Placement. Whether a missed probe is the primary's fault is Suspicion's question.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "failover/backoff.h"
#include "failover/suspicion.h"
#include "failover/types.h"

namespace specreds::failover {

class Failover {
 public:
  /// `placement` is the last one saved. `hosts` must outlive this.
  Failover(Policy policy, Placement placement, const Hosts& hosts, Time now);

  void on_result(Time now, const Result& result);
  void on_report(Time now, const HostReport& report);
  /// The host has not acknowledged a packet in time. Returns whether a backup starts for that.
  bool on_silence(Time now, const std::string& host);
  /// Returns why not, or "" if accepted.
  std::string on_command(Time now, const Order& order);
  void on_reload(Time now, Policy policy);
  /// `term` counts the changes of site. Serials grow across them. Without `may_route`, this site
  /// could not lead clients to a new primary.
  void on_duty(Duty duty, std::uint64_t term, bool may_route = true);

  /// Call it after any event or change in the hosts, and at next_wakeup().
  std::vector<Action> advance(Time now);
  [[nodiscard]] Time next_wakeup() const { return wakeup_; }

  [[nodiscard]] Status status() const;
  [[nodiscard]] const Placement& placement() const { return placement_; }
  /// Whether the instance may have read a torn disk, so that nothing it says counts.
  [[nodiscard]] bool is_guess(std::uint64_t serial) const;
  /// What the last kAbort that was accepted has ended, in words.
  [[nodiscard]] const std::string& last_aborted() const { return last_aborted_; }

 private:
  /// A test of Ceph gives up sooner, unless it cannot even begin.
  static constexpr Duration kCephTestOverdue{3000};
  /// For the host to report that a stopped primary has let go of the disk.
  static constexpr Duration kWaitAfterStop{3000};

  /// The kind of an episode that is not recorded.
  static constexpr const char* kWrongGuess = "";

  enum class Stage { kSuper, kSeal, kRace, kPromote, kAbort };
  enum class Exposure { kNone, kCut, kReleased, kDetained, kRouted };
  /// Each lane has at most one action under way, so its results come in order.
  enum class Track {
    kSave,
    kDisk,
    kCleanUp,
    kCeph,
    kRoute,
    kContainer,
    kConfirm,
    kProbe,
    kConsult,
    kExamine
  };
  using LaneKey = std::pair<Track, std::uint64_t>;
  struct Lane {
    std::optional<Verb> busy;
    Time since;
    Time not_before;
    std::string problem;
  };
  struct Health {
    std::optional<Time> started;
    std::optional<Time> first_answer;
    std::optional<Time> last_answer;
    std::string miss;  // Why the last probe did not find it ready; empty if it did.
    bool ended = false;
    std::optional<Ending> ending;
    bool mapped = true;
    std::optional<Time> waiting_since;  // When its disk was first seen to wait for Ceph.
    bool stalled = false;               // It has waited for disk_timeout.
    std::optional<Duration> disk_idle;
    std::string start_error;
    bool collapsed_early = false;  // A backup that promoted itself, before it had answered.
    std::optional<Replication> replication;
    std::optional<Time> examined;
    std::vector<std::string> files_outside;
  };
  /// An order that takes the primary away, until it has.
  struct Request : Order {
    Time made;
    std::optional<Time> stopped;  // When Stop came back.

    /// It wants the disk with no instance on it, where the others want another primary.
    [[nodiscard]] bool vacates() const {
      return command == Command::kRepair || command == Command::kAcceptDisk;
    }
  };
  /// A backup that started before its super, until that has proved right.
  struct Guess {
    Instance instance;
    Time began;
  };
  struct Stray {
    std::string host;
    bool never_served = false;
  };

  // events.cc
  void on_probe(const Result& result);
  void on_disk(const Result& result);
  void on_collapsed(bool promoted);
  void on_ceph_tested(const Result& result);
  void on_container(const Result& result);
  void on_examined(const Result& result);
  void on_route(const Result& result);
  void on_sighting(const Instance& instance, const Sighting& seen, Time asked);
  void note_space(const Space& space);
  Health* health_of(std::uint64_t serial);

  // commands.cc
  std::string request_move(const Order& order);
  /// Why the next instance might never be found ready, or "".
  [[nodiscard]] std::string doubt_of_probe(Command command) const;
  [[nodiscard]] bool serves_out_of_reach() const;
  std::string request_vacancy(const Order& order);
  std::string abort_wait();
  void vacate_disk();
  void tend_repair();
  void end_repair(const std::string& cause);
  [[nodiscard]] bool is_examining_before_move() const;

  // decisions.cc
  void decide();
  void steer_speculation();
  void stand_down();
  void tend_start();
  void tend_primary();
  void place_parent();
  /// Empty while earlier instances are being removed, or no host is free.
  std::optional<Hosts::Choice> host_for_parent();
  /// On the best host, unless one is given.
  void begin_speculation(const std::string& cause, bool is_final,
                         std::optional<Hosts::Choice> host = std::nullopt);
  void abort_speculation(const char* kind, const std::string& cause);
  void abort_as_dirty();
  void drop_primary(bool never_served = false);
  void drop_backup();
  void blame(const std::string& host);
  void begin_episode(const char* kind, const std::string& cause);
  void end_episode();
  /// It is the one that the episode is about.
  void announce(const Instance& instance);
  Instance new_instance(const Hosts::Choice& host);
  /// Why an instance that is not ready never will be, or "".
  [[nodiscard]] std::string start_trouble(const Instance& instance, const Health& health) const;
  [[nodiscard]] std::string primary_failure() const;
  /// The primary is gone, whatever is wrong with the probe or with Ceph.
  [[nodiscard]] bool is_lost() const;
  /// What ails the instance may be Ceph's fault, and would then ail any other.
  [[nodiscard]] bool may_be_ceph(const Health& health) const;
  [[nodiscard]] bool is_deposed() const;
  [[nodiscard]] bool is_free(const std::string& host, bool for_backup) const;
  [[nodiscard]] std::optional<Hosts::Choice> pick_host(bool for_backup) const;
  /// Like Hosts::pick, but one that has lost the other site is the last resort.
  [[nodiscard]] std::optional<Hosts::Choice> pick_among(
      const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& image) const;

  // guess.cc
  /// There is a guess, and no speculation has taken it for its backup.
  [[nodiscard]] bool is_only_guessing() const { return guess_ && !placement_.backup; }
  [[nodiscard]] bool may_guess() const;
  void tend_guess();
  void adopt_guess(const std::string& cause);
  void drop_guess();

  // other_site.cc
  [[nodiscard]] bool has_lost_other_site() const;
  /// With `untried`, none that such a move has lately left, or failed to reach.
  [[nodiscard]] std::optional<Hosts::Choice> host_with_other_site(bool untried) const;
  void watch_other_site();
  void leave_for_other_site();
  [[nodiscard]] std::string other_site_problem() const;

  // status.cc
  [[nodiscard]] std::string state() const;
  [[nodiscard]] bool is_degraded() const;
  void list_waits(std::vector<std::string>& problems) const;
  void list_risks(std::vector<std::string>& problems) const;
  [[nodiscard]] std::string data_outside_problem() const;
  static std::string how_it_ended(const Health& health);

  // actions.cc
  void act_on_disk();
  void act_on_containers();
  /// The primary is being taken away, and cannot win.
  bool is_ousting();
  void act_on_route();
  void act_on_doubts();
  Action* issue(Verb verb, const Instance& instance = {});
  static LaneKey lane_of(Verb verb, std::uint64_t serial);
  /// Also asks for a wake-up if not.
  bool reached(Time time);
  [[nodiscard]] bool is_saved() const { return saved_ == placement_; }

  Policy policy_;
  const Hosts& hosts_;
  Duty duty_ = Duty::kActive;
  bool may_route_ = true;
  Placement placement_;
  std::optional<Placement> saved_;     // Unknown while a Save is under way, and after one failed.
  std::uint64_t saved_as_proven_ = 0;  // The serial of the last primary that was.
  Time now_;
  Time wakeup_;
  std::vector<Action> actions_;
  std::map<LaneKey, Lane> lanes_;

  std::optional<DiskView> disk_;
  Time disk_asked_;
  std::optional<Space> space_;

  const Time born_;
  std::string ceph_problem_;  // From the last test.
  Time ceph_passed_;          // When the last test that passed began.
  Time ceph_doubted_until_;   // Disks take a while to catch up after Ceph does.

  Health primary_;
  Health backup_;
  Time probe_changed_;
  Health repair_;
  Time operator_heard_;  // During a repair.
  Suspicion suspicion_;  // Of a proven primary.
  Time proven_at_;
  std::uint64_t founder_ =
      0;  // The instance that was the first ever to serve, if this leader saw it.
  std::optional<Time> failing_since_;
  std::optional<Guess> guess_;  // Its health is backup_.
  std::optional<Instance> guess_to_call_off_;
  Time no_guess_until_;
  Stage stage_ = Stage::kSuper;  // While there is a backup.
  Time sealed_at_;
  bool is_final_ = false;
  Exposure exposure_ = Exposure::kNone;
  Time exposure_changed_;
  std::map<std::uint64_t, Stray> strays_;  // Instances to remove.
  std::uint64_t discarding_ = 0;           // The stray that was the last backup.

  std::optional<Request> request_;
  std::string preferred_host_;
  std::map<std::string, Time> avoid_until_;
  std::optional<Time> outdone_since_;  // The primary lacks the other site, and a free host has it.
  std::optional<Time> alone_since_;    // The same, and nothing speaks against a move.
  std::map<std::string, Time> tried_until_;  // Hosts that no such move may go to.
  bool needs_host_ = false;
  Time quiet_until_;
  Time strays_since_;
  unsigned dirty_aborts_ = 0;
  Time last_dirty_abort_;
  unsigned failed_parents_ = 0;
  std::string last_start_failure_;
  std::optional<int> recorded_failure_;  // The exit code of the last failed_start, or -1.
  std::optional<Exit> last_exit_;
  std::string last_aborted_;
  Backoff false_alarms_{2, Duration(1000), Duration(8000)};
  Backoff failed_starts_{1, Duration(500), Duration(30'000)};
  std::optional<Episode> episode_;
  std::vector<Episode> unrecorded_;
};

}  // namespace specreds::failover
