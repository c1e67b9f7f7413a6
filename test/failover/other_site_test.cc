// A primary whose host has lost the other site.
#include "test/failover/script.h"

namespace specreds::failover {
namespace {

constexpr const char* kMoveToB =
    "final super b, start b, promote b, cut b, release b, route b, remove a";

class OtherSite : public Script {
 protected:
  void SetUp() override {
    Script::SetUp();
    answering = {"a", "b", "c"};
    primary_writes = true;
    reaching = {{"a", false}, {"b", true}};
    report_silence(2000);
  }

  void report_silence(std::uint64_t silent_ms, const char* state = "waiting") {
    const Instance primary = *machine.placement().primary;
    const Sighting seen{
        .running = true, .mapped = true, .replication = {.state = state, .silent_ms = silent_ms}};
    machine.on_report(now, {primary.host, now, {{primary.serial, seen}}});
  }
};

TEST_F(OtherSite, AHostThatAloneHasLostItIsLeftThoughItsPrimaryWrites) {
  EXPECT_EQ(run_for(4s), "");
  EXPECT_TRUE(says("its host, a, cannot reach the other site; if that lasts"));
  EXPECT_EQ(run_for(2s), kMoveToB);
  EXPECT_EQ(last_cause, "its host alone cannot reach the other site");
  EXPECT_TRUE(machine.status().problems.empty());
}

TEST_F(OtherSite, AServiceThatCarriesOnUnprotectedMovesToo) {
  report_silence(2000, "unprotected");
  EXPECT_EQ(run_for(6s), kMoveToB);
}

TEST_F(OtherSite, NothingMovesUnlessTheDiskAndBothHostsAgree) {
  for (const auto& said : std::vector<std::map<std::string, bool>>{{{"a", false}, {"b", false}},
                                                                   {{"a", false}},
                                                                   {{"b", true}},
                                                                   {{"a", true}, {"b", true}}}) {
    reaching = said;
    EXPECT_EQ(run_for(1min), "");
  }
  reaching = {{"a", false}, {"b", true}};
  report_silence(0, "protected");
  EXPECT_EQ(run_for(1min), "");
}

TEST_F(OtherSite, AHostThatIsOnlyTheLastToSeeTheLinkReturnIsKept) {
  for (int outage = 0; outage < 5; ++outage) {
    reaching = {{"a", false}, {"b", false}};
    EXPECT_EQ(run_for(20s), "");
    EXPECT_TRUE(says("no free host is known to"));
    reaching["b"] = true;
    EXPECT_EQ(run_for(4s), "");
  }
}

TEST_F(OtherSite, NoPrimaryIsDeposedForASuccessorThatCouldNotServe) {
  machine.on_duty(Duty::kActive, 1, false);
  EXPECT_EQ(run_for(1min), "");
  machine.on_duty(Duty::kActive, 1, true);
  answering = {};
  finding = Finding::kBlind;
  EXPECT_EQ(run_for(1min), "");
  answering = {"a", "b"};
  machine.on_command(now, {Command::kPause});
  EXPECT_EQ(run_for(1min), "");
  machine.on_command(now, {Command::kResume});
  EXPECT_EQ(run_for(6s), kMoveToB);
}

TEST_F(OtherSite, NoMoveIsSuggestedWhileTheOtherHostsMayHaveYetToNotice) {
  machine.on_duty(Duty::kActive, 1, false);
  run_for(4s);
  EXPECT_TRUE(says("cannot reach the other site"));
  EXPECT_FALSE(says("--to b"));
  run_for(2s);
  EXPECT_TRUE(says("--to b"));
}

TEST_F(OtherSite, DataThatIsNewOutsideTheDiskKeepsThePrimaryInPlace) {
  reaching["a"] = true;
  run_for(10min);  // By now it is seldom examined.
  examination = {.outside = {"/var/lib/data"}, .is_data = true};
  reaching["a"] = false;
  EXPECT_EQ(run_for(2min), "");
}

TEST_F(OtherSite, AFaultThatFollowsThePrimaryDoesNotChaseItBack) {
  EXPECT_EQ(run_for(6s), kMoveToB);
  reaching = {{"a", true}, {"b", false}};
  report_silence(2000);
  EXPECT_EQ(run_for(9min), "");
  EXPECT_TRUE(says("--to a"));
  EXPECT_TRUE(run_for(2min).starts_with("final super a"));
}

TEST_F(OtherSite, AHostThatCannotStartItIsTriedOnce) {
  cannot_start = {"b"};
  EXPECT_EQ(run_for(5min), "final super b, start b, abort b, remove b");
}

TEST_F(OtherSite, BackupsAndMovesPreferAHostThatHasNotLostIt) {
  hosts = {"a", "b", "c"};
  reaching = {{"b", false}};
  primary_writes = false;
  answering = {"b", "c"};
  EXPECT_TRUE(run_for(2s).starts_with("super c, start c, promote c"));
  reaching = {{"a", false}};
  EXPECT_EQ(machine.on_command(now, {Command::kFailover}), "");
  EXPECT_TRUE(run_for(2s).starts_with("final super b, start b, promote b"));
  reaching = {{"a", false}, {"c", false}};
  answering = {"a"};
  EXPECT_TRUE(run_for(2s).starts_with("super a")) << "it is better than none";
}

}  // namespace
}  // namespace specreds::failover
