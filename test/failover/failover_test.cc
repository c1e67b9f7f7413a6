// The state machine, as scripts. simulation/ covers the interleavings; these pin down the policy.
#include "failover/failover.h"

#include <gtest/gtest.h>

#include "base/error.h"
#include "base/wait.h"
#include "monitor/records.h"

namespace specreds::failover {
namespace {

/// Every action succeeds at once, and probes are answered by the hosts in `answering`.
class Script : public testing::Test, private Hosts {
 protected:
  void SetUp() override { ASSERT_EQ(run_for(1s), "start a, cut a, route a"); }

  /// The transcript, without probes, saves, seals, inspections and routine checks of the route.
  std::string run_for(Duration length) {
    std::string transcript;
    for (const Time end = now + length; now < end; now += 10ms) {
      for (const Action& action : machine.advance(now)) {
        const bool routine =
            action.verb == Verb::kProbe || action.verb == Verb::kSave ||
            action.verb == Verb::kSeal || action.verb == Verb::kInspect ||
            action.verb == Verb::kRecord ||
            (action.verb == Verb::kRoute &&
             std::exchange(routed, action.instance.serial) == action.instance.serial);
        if (!routine) {
          transcript += fmt::format("{}{}{} {}", transcript.empty() ? "" : ", ",
                                    action.is_final ? "final " : "", name_of(action.verb),
                                    action.instance.host);
        }
        if (action.verb == Verb::kSeal && seals_hang) {
          hung_seal = action;
        } else if (action.verb == Verb::kRecord) {
          last_cause = action.episode->cause;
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

  [[nodiscard]] bool is_up(const std::string& /*host*/) const override { return true; }
  [[nodiscard]] std::optional<Choice> pick(
      const std::function<bool(const std::string&)>& acceptable) const override {
    for (const char* name : hosts) {
      if (acceptable(name)) return Choice{name, name};
    }
    return std::nullopt;
  }

  Time now = Time() + 1h;
  std::set<std::string> answering{"a"};
  std::vector<const char*> hosts{"a", "b"};
  std::set<std::string> cannot_start;
  bool primary_writes = false;
  bool seals_hang = false;
  Action hung_seal;
  std::string last_cause;
  DiskView disk{.has_parent = true};
  std::uint64_t routed = 0;
  Failover machine{{}, {}, *this, now};
};

TEST_F(Script, TheFirstMissStartsABackupWhichIsLeftToFinish) {
  answering = {};
  EXPECT_EQ(run_for(400ms), "super b, start b");
  EXPECT_EQ(run_for(10min), "");
  answering = {"b"};
  EXPECT_EQ(run_for(1s), "promote b, cut b, release b, route b, remove a");
  EXPECT_EQ(machine.status().state, "healthy");
}

TEST_F(Script, ABackupStartsDuringTheFenceAndIsPromotedOnlyAfterIt) {
  seals_hang = true;
  answering = {"b"};
  EXPECT_EQ(run_for(10s), "super b, start b");
  machine.on_result(now, perform(hung_seal));
  EXPECT_EQ(run_for(1s), "promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, AFenceThatFailsIsNotBlamedOnTheBackupsHost) {
  seals_hang = true;
  answering = {};
  cannot_start = {"b"};
  EXPECT_EQ(run_for(10s), "super b, start b");
  machine.on_result(now, {hung_seal, false, "may not blocklist"});
  EXPECT_EQ(run_for(10s), "abort b, remove b, super b, start b");
  EXPECT_EQ(last_cause, "may not blocklist");
}

TEST_F(Script, RepeatedFalseAlarmsBackOffAndAreForgotten) {
  auto flap = [&](Duration silence) {
    answering = {};
    const std::string during = run_for(silence);
    answering = {"a"};
    return during + " / " + run_for(1s);
  };
  const std::string false_alarm = "super b, start b / abort b, remove b";
  for (int free = 0; free < 3; ++free) EXPECT_EQ(flap(500ms), false_alarm);
  EXPECT_EQ(flap(500ms), " / ");
  EXPECT_EQ(flap(1500ms), false_alarm);
  EXPECT_EQ(flap(1500ms), " / ");
  run_for(1min);
  EXPECT_EQ(flap(500ms), false_alarm);
}

TEST_F(Script, RepeatedDirtyAbortsEndInAFinalSpeculation) {
  answering = {"b"};
  primary_writes = true;
  const std::string aborted = "super b, abort b, remove b, ";
  EXPECT_EQ(run_for(5s),
            aborted + aborted + aborted +
                "final super b, start b, promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, AHostThatCannotStartAnythingDoesNotKeepTheOthersFromTrying) {
  hosts = {"a", "b", "c"};
  answering = {"c"};
  cannot_start = {"b", "c"};
  run_for(5min);
  cannot_start = {"b"};
  run_for(70s);
  EXPECT_EQ(machine.status().primary, "c");
}

TEST_F(Script, AFinalSpeculationIsNoFalseAlarm) {
  EXPECT_EQ(machine.on_command(now, Command::kFailover, ""), "");
  EXPECT_EQ(run_for(2s), "final super b, start b")
      << "though the primary still answers from memory";
}

TEST_F(Script, AParentThatCannotStartGoesBackToTheLastHost) {
  EXPECT_EQ(machine.on_command(now, Command::kSwitchover, "b"), "");
  disk.has_parent = false;
  EXPECT_EQ(run_for(100ms), "stop a");
  machine.on_report(now, {"a", now});
  EXPECT_EQ(run_for(1s), "remove a, start b");
  machine.on_report(now, {"b", now, {{2, {true, true, false, 5s}}}});
  disk.has_parent = true;
  EXPECT_EQ(run_for(1s), "remove b, start a, cut a, route a");
}

TEST_F(Script, AStalledDiskOutweighsAnAnswer) {
  machine.on_report(now, {"a", now, {{1, {true, true, false, 5s}}}});
  EXPECT_EQ(run_for(1s), "super b, start b");
  machine.on_report(now, {"a", now, {{1, {true, true}}}});
  EXPECT_EQ(run_for(1s), "abort b, remove b");
}

TEST_F(Script, OnlyItsOwnEarlierInstancesAreRemoved) {
  machine.on_report(now, {"b", now, {{2, {true, true}}}});
  EXPECT_EQ(run_for(1s), "") << "a higher serial is a later leader's";
}

TEST_F(Script, ABackupThatPromotesItselfIsLeftToFinish) {
  answering = {};
  EXPECT_EQ(run_for(400ms), "super b, start b");
  disk.last_promoted = std::exchange(disk.open_generation, 0);
  EXPECT_EQ(run_for(10min), "abort b, remove a");
  answering = {"b"};
  EXPECT_EQ(run_for(1s), "cut b, release b, route b");
}

TEST_F(Script, AStandbyKeepsNoInstanceAndSerialsGrowAcrossSites) {
  answering = {};
  EXPECT_EQ(run_for(400ms), "super b, start b");
  machine.on_duty(Duty::kStandby, 1);
  EXPECT_EQ(run_for(1min), "abort b, remove a, remove b");
  EXPECT_EQ(machine.status().state, "standby");
  machine.on_duty(Duty::kUnsure, 3);
  EXPECT_EQ(run_for(1min), "");
  answering = {"a"};
  machine.on_duty(Duty::kActive, 3);
  EXPECT_EQ(run_for(1s), "start a, cut a, route a");
  EXPECT_EQ(machine.status().serial, 2'000'001U);
}

TEST(Format, ServiceVersion1) {
  const std::string golden =
      R"({"version":1,"disk":"rbd/db","last_serial":4,)"
      R"("primary":{"serial":3,"host":"a","address":"192.0.2.1","port":5432,"generation":2},)"
      R"("backup":null,"proven":true,"has_served":true,"lineage":2,"paused":false,"maybe_routed":["b"]})";
  const Placement placement{
      4, Instance{3, "a", "192.0.2.1", 5432, 2}, std::nullopt, true, true, 2, false, {"b"}};
  EXPECT_EQ(records::encode({"rbd/db", placement}), golden);
  EXPECT_EQ(records::decode_service(golden, "db").placement, placement);
  Placement gated = placement;
  gated.primary->probe_port = 25432;
  EXPECT_EQ(records::decode_service(records::encode({"rbd/db", gated}), "db").placement, gated);
  for (const char* bad : {R"({"version":2})", R"({"version":1})", "{}", "[", ""}) {
    EXPECT_THROW(records::decode_service(bad, "db"), Error) << bad;
  }
}

}  // namespace
}  // namespace specreds::failover
