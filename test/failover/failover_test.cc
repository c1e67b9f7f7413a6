// The state machine, as scripts. simulation/ covers the interleavings; these pin down the policy.
#include "base/error.h"
#include "monitor/records.h"
#include "test/failover/script.h"

namespace specreds::failover {
namespace {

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
  EXPECT_EQ(machine.on_command(now, {Command::kFailover}), "");
  EXPECT_EQ(run_for(2s), "final super b, start b")
      << "though the primary still answers from memory";
}

TEST_F(Script, NewClientsWaitFromBeforeTheStopUntilSomeoneServes) {
  shows_detention = true;
  hosts = {"a"};
  EXPECT_EQ(machine.on_command(now, {Command::kRestart}), "");
  EXPECT_EQ(run_for(2500ms), "detain a, stop a");
  EXPECT_EQ(run_for(1s), "route a") << "it has not stopped, and nothing can take its place";
}

TEST_F(Script, NewClientsWaitWhileAPrimaryIsDeposedButNotWhileItMayWin) {
  shows_detention = true;
  answering = {};
  EXPECT_EQ(run_for(400ms), "super b, start b");
  answering = {"a"};
  EXPECT_EQ(run_for(1s), "abort b, remove b");
  EXPECT_EQ(machine.on_command(now, {Command::kFailover}), "");
  EXPECT_EQ(run_for(10s), "final super b, detain a, start b");
}

TEST_F(Script, AParentThatCannotStartGoesBackToTheLastHost) {
  run_for(1min);
  EXPECT_EQ(machine.on_command(now, {Command::kSwitchover, "b"}), "");
  disk.has_parent = false;
  EXPECT_EQ(run_for(100ms), "stop a");
  machine.on_report(now, {"a", now});
  EXPECT_EQ(run_for(1s), "start b, remove a");
  machine.on_report(now, {"b", now, {{2, {true, true, false, 5s}}}});
  disk.has_parent = true;
  EXPECT_EQ(run_for(1s), "remove b, start a, cut a, route a");
}

TEST_F(Script, AStalledDiskOutweighsAnAnswer) {
  run_for(1min);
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
  Placement pinned = placement;
  pinned.primary->container_port = 5432;
  pinned.working_probe = "f00d";
  pinned.disk_id = "10ab";
  pinned.image = {"sha256:1", "db@sha256:2", "3"};
  pinned.data_outside = {"/var/lib/db"};
  EXPECT_EQ(records::decode_service(records::encode({"rbd/db", pinned}), "db").placement, pinned);
  EXPECT_EQ(parse_json(records::encode({"rbd/db", pinned}), "it")["version"], 1);
  for (const char* bad :
       {R"({"version":3})", R"({"version":2})", R"({"version":1})", "{}", "[", ""}) {
    EXPECT_THROW(records::decode_service(bad, "db"), Error) << bad;
  }
}

TEST(Format, ServiceVersion2) {
  const std::string golden =
      R"({"version":2,"disk":"rbd/db","last_serial":5,"primary":null,"backup":null,"proven":false,)"
      R"("has_served":true,"lineage":null,"paused":false,"maybe_routed":[],"repair":{"instance":)"
      R"({"serial":5,"host":"a","address":"192.0.2.1","port":5432,"generation":0},"owner":"f00d"}})";
  const Placement placement{
      .last_serial = 5, .has_served = true, .repair = Repair{{5, "a", "192.0.2.1", 5432}, "f00d"}};
  EXPECT_EQ(records::encode({"rbd/db", placement}), golden);
  EXPECT_EQ(records::decode_service(golden, "db").placement, placement);
}

}  // namespace
}  // namespace specreds::failover
