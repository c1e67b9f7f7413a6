#pragma once

#include <memory>
#include <set>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include "base/wait.h"
#include "failover/failover.h"

namespace specreds::failover {

/// Every action succeeds at once, and probes are answered by the hosts in `answering`.
class Script : public testing::Test, private Hosts {
 protected:
  void SetUp() override { ASSERT_EQ(run_for(1s), "start a, cut a, release a, route a"); }

  /// The transcript, without saves, seals, questions and routine checks of the route.
  std::string run_for(Duration length) {
    std::string transcript;
    for (const Time end = now + length; now < end; now += 10ms) {
      for (const Action& action : machine.advance(now)) {
        const bool routine =
            action.verb == Verb::kProbe || action.verb == Verb::kSave ||
            action.verb == Verb::kSeal || action.verb == Verb::kInspect ||
            action.verb == Verb::kRecord || action.verb == Verb::kConsult ||
            action.verb == Verb::kExamine || action.verb == Verb::kTestCeph ||
            (action.verb == Verb::kDetain && !shows_detention) ||
            (action.verb == Verb::kRoute &&
             std::exchange(routed, action.instance.serial) == action.instance.serial);
        if (!routine) {
          transcript += fmt::format("{}{}{} {}", transcript.empty() ? "" : ", ",
                                    action.is_final   ? "final "
                                    : action.is_guess ? "early "
                                                      : "",
                                    name_of(action.verb), action.instance.host);
        }
        if (action.verb == Verb::kSeal && seals_hang) {
          hung_seal = action;
        } else if (action.verb == Verb::kRecord) {
          last_cause = action.episode->cause;
          history.push_back(*action.episode);
        } else {
          machine.on_result(now, perform(action));
        }
      }
    }
    return transcript;
  }

  Result perform(const Action& action) {
    Result result{action, action.verb != Verb::kProbe || answering.contains(action.instance.host)};
    if (action.verb == Verb::kStart) result.ok = !cannot_start.contains(action.instance.host);
    if (action.verb == Verb::kConfirm) result.ok = guess_is_right;
    if (action.verb == Verb::kSave && action.placement->proven && !saves_proven)
      return {action, false};
    if (action.verb == Verb::kTestCeph && !ceph_works) return {action, false, "Ceph is slow"};
    if (action.verb == Verb::kProbe && !result.ok) result.message = "the server's words";
    if (action.verb == Verb::kDetain) routed = shows_detention ? 0 : routed;
    if (action.verb == Verb::kStart) started_from = action.image;
    result.finding = finding;
    result.opinion = opinion;
    result.examination = examination;
    if (action.verb == Verb::kSuper) {
      disk.open_generation = result.generation = action.instance.serial;
      disk.dirty = primary_writes && !action.is_final;
    } else if (action.verb == Verb::kPromote || action.verb == Verb::kAbort) {
      if (action.verb == Verb::kPromote && !disk.dirty) disk.last_promoted = disk.open_generation;
      result.promoted = disk.last_promoted == action.instance.generation;
      disk.open_generation = 0;
    }
    result.disk = disk;
    return result;
  }

  /// Puts a new leader's machine in the place of this one.
  void take_over() {
    const Placement saved = machine.placement();
    std::destroy_at(&machine);
    std::construct_at(&machine, Policy(), saved, static_cast<const Hosts&>(*this), now);
  }

  [[nodiscard]] bool says(const char* words) const {
    const auto problems = machine.status().problems;
    return std::any_of(problems.begin(), problems.end(),
                       [&](const auto& one) { return one.find(words) != std::string::npos; });
  }

  [[nodiscard]] bool is_up(const std::string& host) const override { return !down.contains(host); }
  [[nodiscard]] bool can_guess(const std::string& /*host*/) const override { return hosts_guess; }
  [[nodiscard]] std::optional<bool> reaches_other_site(const std::string& host) const override {
    return reaching.contains(host) ? std::optional(reaching.at(host)) : std::nullopt;
  }
  [[nodiscard]] std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable,
      const std::optional<ContainerImage>& /*image*/) const override {
    for (const char* name : hosts) {
      if (acceptable(name)) return Choice{name, name};
    }
    return std::nullopt;
  }

  Time now = Time() + 1h;
  std::set<std::string> answering{"a"};
  std::vector<const char*> hosts{"a", "b"};
  std::set<std::string> down;
  std::map<std::string, bool> reaching;  // What the hosts say of the other site.
  std::set<std::string> cannot_start;
  bool primary_writes = false;
  bool seals_hang = false;
  bool hosts_guess = true;
  bool guess_is_right = true;
  bool shows_detention = false;
  Action hung_seal;
  std::string last_cause;
  std::vector<Episode> history;
  Finding finding = Finding::kSilent;  // Of a probe that is not answered.
  Opinion opinion;
  Examination examination;
  bool ceph_works = true;
  bool saves_proven = true;
  std::optional<ContainerImage> started_from;
  DiskView disk{.has_parent = true, .id = "first"};
  std::uint64_t routed = 0;
  Failover machine{{.starts_early = true}, {}, *this, now};
};

}  // namespace specreds::failover
