// When the state machine must not act, and how an operator ends its waits.
#include "test/failover/script.h"

namespace specreds::failover {
namespace {

TEST_F(Script, AnUnknownErrorShowsLifeAndPromotesNoBackup) {
  answering = {};
  finding = Finding::kAlive;
  EXPECT_EQ(run_for(1min), "");
  EXPECT_EQ(machine.status().state, "degraded");
  EXPECT_TRUE(says("the server's words"));
  machine.on_report(now, {"a", now, {{1, {false, true}}}});
  EXPECT_EQ(run_for(1min), "super b, start b");
}

TEST_F(Script, AProbeThatCannotRunMovesNothing) {
  answering = {};
  finding = Finding::kBlind;
  EXPECT_EQ(run_for(1min), "");
  EXPECT_TRUE(says("the probe cannot run"));
  EXPECT_NE(machine.on_command(now, {Command::kFailover}), "");
}

TEST_F(Script, APrimaryWithClientsKeepsItsDiskUntilTheyAreCutOff) {
  answering = {"b"};
  finding = Finding::kUnreachable;
  opinion = {Clients::kIdle, true};
  EXPECT_EQ(run_for(10min), "");
  EXPECT_EQ(machine.status().state, "healthy");
  opinion = {Clients::kCutOff};
  EXPECT_EQ(run_for(2s), "super b, start b, promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, ClientsDoNotSaveAPrimaryThatHasLostCeph) {
  answering = {"b"};
  finding = Finding::kUnreachable;
  opinion = {Clients::kServed, false};
  EXPECT_EQ(run_for(3s), "super b, start b") << "the fence alone could have done that";
  EXPECT_EQ(run_for(1s), "promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, AWriterIsNotDeposedOnTheWordOfACommandAlone) {
  answering = {};
  finding = Finding::kFailed;
  primary_writes = true;
  opinion = {Clients::kIdle, true};
  EXPECT_EQ(run_for(10min).find("final"), std::string::npos);
  EXPECT_TRUE(says("to depose it: specreds failover"));
  opinion = {Clients::kIgnored, true};
  EXPECT_NE(run_for(7s).find("final super b"), std::string::npos);
}

TEST_F(Script, AProbeThatHasNeverWorkedDeposesNobody) {
  machine.on_reload(now, {.probe = "another"});
  answering = {};
  finding = Finding::kErring;
  primary_writes = true;
  EXPECT_EQ(run_for(10min).find("final"), std::string::npos);
  opinion = {Clients::kServed, true};
  run_for(5s);
  EXPECT_EQ(machine.status().state, "degraded") << "those replies may be errors";
  finding = Finding::kNotServing;
  EXPECT_NE(run_for(20s).find("final"), std::string::npos)
      << "no setting makes a database say that";
}

TEST_F(Script, AMendedProbeIsNoCreditToWhatTheBrokenOneFound) {
  machine.on_reload(now, {.probe = "broken"});
  answering = {};
  finding = Finding::kErring;
  primary_writes = true;
  run_for(20s);
  machine.on_reload(now, {});
  answering = {"a"};
  EXPECT_EQ(run_for(5s), "");
}

TEST_F(Script, ANewLeaderTrustsTheProbeThatWorkedForTheLastOne) {
  take_over();
  answering = {"b"};
  finding = Finding::kErring;
  opinion = {Clients::kServed, true};
  EXPECT_EQ(run_for(2s), "cut a, super b, start b, promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, ClientsThatGiveUpAndTryAgainCountAsIgnored) {
  answering = {"b"};
  opinion = {Clients::kServed, true};
  EXPECT_EQ(run_for(5s), "");
  for (int turn = 0; turn < 4; ++turn) {
    opinion.clients = Clients::kIgnored;
    run_for(1s);
    opinion.clients = Clients::kIdle;
    run_for(2s);
  }
  EXPECT_EQ(machine.status().primary, "b");
}

TEST(Suspicion, RepliesFromBeforeAHangDoNotVouchForThePrimary) {
  const Time start = Time() + 1h;
  Suspicion suspicion;
  suspicion.on_opinion(start, {Clients::kServed, true});
  suspicion.on_probe(start + 1200ms, start + 200ms, Finding::kSilent);
  suspicion.on_opinion(start + 1200ms, {Clients::kServed, true});
  suspicion.on_opinion(start + 1500ms, {Clients::kIdle, true});
  EXPECT_TRUE(suspicion.has_failed(true));
  suspicion.on_opinion(start + 1800ms, {Clients::kServed, true});
  EXPECT_FALSE(suspicion.has_failed(true));
}

TEST_F(Script, NoCommandTakesAServingPrimaryDownOnABrokenProbeUnlessForced) {
  answering = {};
  finding = Finding::kFailed;
  opinion = {Clients::kServed, true};
  run_for(5s);
  for (const Command command : {Command::kSwitchover, Command::kFailover, Command::kRestart}) {
    EXPECT_NE(machine.on_command(now, {command}).find("--force"), std::string::npos);
  }
  EXPECT_EQ(machine.on_command(now, {.command = Command::kFailover, .force = true}), "");
}

TEST_F(Script, APrimaryThatCannotBeStoppedIsNotDroppedForARepair) {
  const Order repair{.command = Command::kRepair, .token = "mine"};
  EXPECT_EQ(machine.on_command(now, repair), "");
  down = {"a"};
  EXPECT_EQ(run_for(1min), "");
  EXPECT_NE(machine.on_command(now, repair), "");
  EXPECT_EQ(machine.status().state, "healthy");
}

TEST_F(Script, ScratchFreesAPrimaryThatHasEnded) {
  examination = {.outside = {"/var/lib/db/x"}, .is_data = true};
  run_for(10s);
  answering = {};
  machine.on_report(now, {"a", now, {{1, {false, true}}}});
  EXPECT_EQ(run_for(1min), "");
  machine.on_reload(now, {.scratch = {"/var/lib/db"}});
  EXPECT_EQ(run_for(1s), "super b, start b");
}

TEST_F(Script, AServiceWithOneHostSwitchesOverInPlace) {
  hosts = {"a"};
  EXPECT_NE(machine.on_command(now, {Command::kSwitchover}), "");
  EXPECT_EQ(machine.on_command(now, {.command = Command::kSwitchover, .in_place = true}), "");
  disk.has_parent = false;
  EXPECT_EQ(run_for(100ms), "stop a");
  machine.on_report(now, {"a", now});
  disk.has_parent = true;
  EXPECT_EQ(run_for(1s), "remove a, start a, cut a, route a");
}

TEST_F(Script, WhileCephStallsThereIsOneLineAndNoSpeculation) {
  ceph_works = false;
  machine.on_report(now, {"a", now, {{1, {true, true, false, 1s}}}});
  answering = {};
  machine.on_report(now, {"a", now, {{1, {true, true, false, 9s}}}});
  EXPECT_EQ(run_for(25s), "");
  EXPECT_EQ(machine.status().state, "degraded");
  EXPECT_EQ(machine.status().problems, std::vector<std::string>{"Ceph is slow"});
  ceph_works = true;
  EXPECT_EQ(run_for(4s), "") << "the primary is given time to catch up";
  EXPECT_EQ(run_for(4s), "super b, start b");
}

TEST_F(Script, APrimaryThatTakesNoConnectionWhileCephStallsUsesUpNoSerial) {
  ceph_works = false;
  machine.on_report(now, {"a", now, {{1, {true, true, false, 1s}}}});
  run_for(1s);
  answering = {};
  finding = Finding::kUnreachable;
  EXPECT_EQ(run_for(25s), "");
  EXPECT_EQ(machine.placement().last_serial, 1U);
}

TEST_F(Script, ATestOfCephThatPassesLateIsNoPass) {
  run_for(1min);
  machine.on_report(now, {"a", now, {{1, {true, true, false, 9s}}}});
  std::optional<Action> test;
  for (const Action& action : machine.advance(now)) {
    action.verb == Verb::kTestCeph ? void(test = action) : machine.on_result(now, perform(action));
  }
  EXPECT_EQ(run_for(10s), "");
  EXPECT_EQ(machine.status().state, "degraded");
  machine.on_result(now, perform(test.value()));
  EXPECT_EQ(run_for(4s), "");
}

TEST_F(Script, ALongRecoveryIsNamedAndCanBeEnded) {
  hosts = {"a", "b", "c"};
  answering = {"c"};
  EXPECT_EQ(run_for(35s), "super b, start b");
  machine.on_report(now, {"b", now, {{2, {.running = true, .mapped = true, .disk_idle = 1s}}}});
  EXPECT_TRUE(says("the backup on b has not been ready for 30 s, and its disk is busy"));
  EXPECT_EQ(machine.on_command(now, {Command::kAbort}), "");
  EXPECT_EQ(run_for(1s),
            "abort b, super c, remove b, start c, promote c, cut c, release c, route c, remove a");
}

TEST_F(Script, DataOutsideTheDiskStopsEveryMoveButOneThatAcceptsIt) {
  examination = {.outside = {"/var/lib/db"}, .is_data = true};
  EXPECT_EQ(machine.on_command(now, {Command::kSwitchover}), "") << "it is not known yet";
  EXPECT_EQ(run_for(1s), "");
  examination.is_data.reset();  // The disk is too busy to say whether it is empty.
  run_for(10s);
  EXPECT_NE(machine.on_command(now, {Command::kFailover}), "");
  answering = {"b"};
  EXPECT_EQ(run_for(1min), "");
  EXPECT_TRUE(says("/var/lib/db"));
  EXPECT_EQ(machine.on_command(now, {.command = Command::kFailover, .leave_data = true}), "");
  EXPECT_EQ(run_for(1s), "final super b, start b, promote b, cut b, release b, route b, remove a");
}

TEST_F(Script, OnlyASwitchoverChangesTheImage) {
  examination.image = ContainerImage{"id", "", "content"};
  run_for(10s);
  answering = {"b"};
  run_for(2s);
  EXPECT_EQ(started_from, examination.image);
  EXPECT_EQ(machine.on_command(now, {Command::kSwitchover}), "");
  disk.has_parent = false;
  EXPECT_EQ(run_for(100ms), "stop b");
  machine.on_report(now, {"b", now});
  EXPECT_EQ(run_for(1s), "start a, remove b");
  EXPECT_EQ(started_from, std::nullopt);
}

TEST_F(Script, ALoopOfFailedStartsIsRecordedOnce) {
  hosts = {"a"};
  answering = {};
  disk.has_parent = false;
  for (int turn = 0; turn < 5; ++turn) {
    const Sighting ended{.ending = Ending{137, true, {"out of luck"}}};
    machine.on_report(now, {"a", now, {{machine.status().serial, ended}}});
    run_for(40s);
  }
  EXPECT_TRUE(says("exit code 137, after it ran out of memory: out of luck"));
  ASSERT_EQ(history.size(), 2U);
  EXPECT_EQ(history.back().kind, "failed_start");
  EXPECT_EQ(history.back().exit->ending.exit_code, 137);
}

TEST_F(Script, ARepairOutlastsItsOperatorWhileItUsesTheDisk) {
  EXPECT_EQ(machine.on_command(now, {.command = Command::kRepair, .token = "mine"}), "");
  EXPECT_EQ(run_for(1s), "stop a, remove a");
  EXPECT_EQ(machine.status().state, "repairing");
  for (const Command command : {Command::kRepair, Command::kEndRepair, Command::kFailover}) {
    EXPECT_NE(machine.on_command(now, {.command = command, .token = "another"}), "");
  }
  machine.on_report(now, {"a", now, {{2, {.running = true, .mapped = true, .disk_idle = 1s}}}});
  EXPECT_EQ(run_for(1min), "");
  machine.on_report(now, {"a", now, {{2, {.running = true, .mapped = true, .disk_idle = 1min}}}});
  down = {"a"};
  EXPECT_EQ(run_for(1min), "") << "that report may be old";
  down = {};
  EXPECT_EQ(run_for(1s), "remove a, start a, cut a, route a");
}

TEST_F(Script, NoClientIsRoutedBeforeTheNextLeaderWouldKnowOfIt) {
  saves_proven = false;
  hosts = {"a"};
  machine.on_report(now, {"a", now});
  EXPECT_EQ(run_for(10s), "remove a, start a, cut a");
  saves_proven = true;
  EXPECT_EQ(run_for(1s), "route a");
}

TEST_F(Script, AFullDiskIsNotHealthy) {
  Sighting seen{.running = true, .mapped = true, .space = Space{1000 << 20, 90 << 20, 1000, 500}};
  machine.on_report(now, {"a", now, {{1, seen}}});
  EXPECT_EQ(machine.status().state, "healthy");
  EXPECT_TRUE(says("nearly full"));
  seen.space->free_inodes = 0;
  machine.on_report(now, {"a", now, {{1, seen}}});
  EXPECT_EQ(machine.status().state, "degraded");
  EXPECT_TRUE(says("no free inode"));
}

}  // namespace
}  // namespace specreds::failover
