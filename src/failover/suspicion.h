// Whether a primary that misses its probes has failed, or the fault is the observer's.
//
// A probe can be wrong in many ways: a firewall in front of the monitor alone, a broken command, a
// timeout that is too short. So the route is asked how clients fare, and Ceph whether the primary
// still reaches it. A backup starts meanwhile, but it takes the disk only if they do not object.
#pragma once

#include "failover/types.h"

namespace specreds::failover {

class Suspicion {
 public:
  void on_probe(Time now, Time asked, Finding finding);
  void on_opinion(Time asked, const Opinion& opinion);
  /// The route has failed to connect to the primary.
  void on_failed_connections() { route_in_doubt_ = true; }
  /// Whether the probe, as it is now configured, has ever found an instance ready. That is no
  /// credit to a finding from before it was `configured`.
  void trust_probe(bool has_worked, Time configured) {
    probe_has_worked_ = has_worked && probed_ > configured;
  }

  [[nodiscard]] Finding finding() const { return finding_; }
  /// When the probe with that finding was sent.
  [[nodiscard]] Time last_probed() const { return probed_; }
  [[nodiscard]] Clients clients() const { return opinion_ ? opinion_->clients : Clients::kUnknown; }
  /// The last probe got no sign of life.
  [[nodiscard]] bool is_missing() const { return finding_ > Finding::kAlive; }
  [[nodiscard]] bool needs_opinion() const { return is_missing() || route_in_doubt_; }
  /// The probe is wrong the other way: it is answered, but the route cannot connect.
  [[nodiscard]] bool answers_only_probes() const { return !is_missing() && cut_off_alone_ > 1; }
  /// It is missing, but others have found it well.
  [[nodiscard]] bool is_vouched_for() const { return vouched_for_; }
  /// It is vouched for, but what its clients get may be errors, or nothing.
  [[nodiscard]] bool leaves_doubt() const;
  [[nodiscard]] bool has_failed(bool host_is_up) const;
  /// Whether a backup that is ready may win. The fence of `sealed` keeps the primary out of Ceph
  /// for a moment, so one that has clients is given time to return.
  [[nodiscard]] bool allows_promotion(Time sealed, Time backup_ready) const;
  /// Whether it may be deposed before any backup has shown that the probe can be answered.
  [[nodiscard]] bool allows_final(bool host_is_up) const;

 private:
  /// The route contradicts the probe.
  [[nodiscard]] bool route_objects() const;
  [[nodiscard]] bool says_so_itself() const;
  [[nodiscard]] bool has_ignored_clients() const;

  Finding finding_ = Finding::kReady;
  bool probe_has_worked_ = false;
  Time probed_;
  bool route_in_doubt_ = false;
  unsigned cut_off_alone_ = 0;  // Opinions in a row that said so while probes were answered.
  Time last_asked_;
  // The rest is about the present run of misses.
  Time missing_since_;
  std::optional<Opinion> opinion_;
  Time opinion_asked_;
  // The route has said twice running that clients are cut off or ignored. Once may be one lost
  // packet, or one slow request.
  bool confirmed_ = false;
  bool has_served_ = false;
  std::optional<Time> ignoring_since_;
  bool vouched_for_ = false;
};

}  // namespace specreds::failover
