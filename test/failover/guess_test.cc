#include "test/failover/script.h"

namespace specreds::failover {
namespace {

class Guessing : public Script {
 protected:
  /// Just after a probe was answered, so that the next one is an interval away.
  bool fall_silent() {
    now += 10ms;
    return machine.on_silence(now, "a");
  }
};

TEST_F(Guessing, TheBackupStartsFirstAndWinsOnlyOnceItIsConfirmed) {
  answering = {"b"};
  ASSERT_TRUE(fall_silent());
  EXPECT_EQ(run_for(1s),
            "early start b, super b, confirm b, promote b, cut b, release b, route b, remove a");
  EXPECT_TRUE(history.back().is_early);
}

TEST_F(Guessing, APrimaryThatAnswersIsNeverFencedAndTheNextGuessWaits) {
  ASSERT_TRUE(fall_silent());
  EXPECT_EQ(run_for(1s), "early start b, confirm b, remove b");
  EXPECT_FALSE(fall_silent());
  run_for(5s);
  EXPECT_TRUE(fall_silent());
  EXPECT_EQ(history.size(), 1U);
  EXPECT_EQ(machine.status().state, "healthy");
}

TEST_F(Guessing, AWrongGuessIsNoAbortAndItsHostGetsTheNextBackup) {
  answering = {"b"};
  guess_is_right = false;
  ASSERT_TRUE(fall_silent());
  EXPECT_EQ(run_for(1s),
            "early start b, super b, confirm b, abort b, confirm b, remove b, "
            "super b, start b, promote b, cut b, release b, route b, remove a");
  EXPECT_EQ(history.size(), 2U);
  EXPECT_FALSE(history.back().is_early);
}

TEST_F(Guessing, ThereIsNoneForAnOlderDriverOrAPausedService) {
  hosts_guess = false;
  EXPECT_FALSE(fall_silent());
  hosts_guess = true;
  EXPECT_FALSE(machine.on_silence(now, "b"));
  EXPECT_EQ(machine.on_command(now, {Command::kPause}), "");
  EXPECT_FALSE(fall_silent());
}

}  // namespace
}  // namespace specreds::failover
