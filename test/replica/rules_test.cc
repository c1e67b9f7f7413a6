#include <gtest/gtest.h>

#include <deque>
#include <random>

#include "replica/cut.h"
#include "replica/promotion.h"
#include "replica/standing.h"
#include "replica/tending.h"

namespace specreds::replica {
namespace {

/// Members take turns at random: each reads the others' heads, and some time later appends. The
/// other site gets any prefix of each log.
TEST(Cut, IsClosedAndHasEveryMomentThatWasShippedWhole) {
  using Heads = std::map<std::string, Position>;
  const std::vector<std::string> names{"a", "b", "c"};
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random(seed);
    std::map<std::string, BatchList> logs;
    std::map<std::string, std::deque<Batch>> stamped;
    std::vector<Heads> moments{{{"a", 0}, {"b", 0}, {"c", 0}}};
    for (int step = 0; step < 60; ++step) {
      const std::string& name = names[random() % 3];
      Heads heads = moments.back();
      if (stamped[name].empty() || random() % 2 == 0) {
        auto& batch = stamped[name].emplace_back();
        for (const auto& [other, head] : heads) batch.after.push_back({other, head});
        continue;
      }
      Batch batch = stamped[name].front();
      stamped[name].pop_front();
      batch.start = heads[name];
      batch.encode();
      logs[name].push_back(std::make_shared<Batch>(batch));
      heads[name] = batch.end();
      moments.push_back(heads);
    }
    Heads shipped;
    Group group;
    for (const std::string& name : names) {
      auto& batches = logs[name];
      batches.resize(random() % (batches.size() + 1));
      shipped[name] = batches.empty() ? 0 : batches.back()->end();
      const LogState state{.pair = 1, .role = SiteRole::kStandby};
      group.push_back({name, {"stored", state, true, 0, shipped[name]}, batches});
    }

    Heads cut;
    for (const Position position : consistent_cut(group)) cut.emplace(names[cut.size()], position);
    for (const auto& [name, log] : logs) {
      for (const auto& batch : log) {
        if (batch->end() > cut.at(name)) break;
        for (const auto& needed : batch->after) ASSERT_GE(cut.at(needed.image), needed.position);
      }
    }
    for (const Heads& moment : moments) {
      auto is_within = [&](const Heads& limit) {
        return std::all_of(names.begin(), names.end(),
                           [&](auto& name) { return moment.at(name) <= limit.at(name); });
      };
      ASSERT_EQ(is_within(cut), is_within(shipped)) << "seed " << seed;
    }
  }
}

Member member_in(SiteRole role, std::uint64_t term) {
  return {.header = {.text = "record", .state = {.pair = 1, .term = term, .role = role}}};
}

TEST(Force, TakesAGroupThatWasPartlyDeposedButNotOneThatIsActive) {
  auto first_step = [](const Group& group) { return Promotion(true, 1).next(group).kind; };
  const Member active = member_in(SiteRole::kActive, 1);
  EXPECT_EQ(first_step({member_in(SiteRole::kDeposed, 1), active}), Step::Kind::kSetState);
  EXPECT_EQ(first_step({active, active}), Step::Kind::kRefuse);
  EXPECT_EQ(first_step({member_in(SiteRole::kActive, 2), member_in(SiteRole::kDeposed, 1)}),
            Step::Kind::kRefuse);
}

TEST(Force, BeginsANewStreamWhenItGoesBackToTheSnapshot) {
  Member member = member_in(SiteRole::kPromoting, 2);
  member.header.state.forced = true;
  const Step step = Tending(1).next({member}, {});
  EXPECT_EQ(step.kind, Step::Kind::kRollBack);
  EXPECT_NE(step.state.stream, member.header.state.stream);
}

TEST(Standing, ASiteRoutesOnlyWhileTheOtherCannotBeServing) {
  const auto now = Clock::now();
  auto header = [](std::uint64_t term, SiteRole role, Protection protection = Protection::kAlone) {
    return LogHeader{"stored", {7, term, role, 1, 1, protection}};
  };
  auto decide = [&](const Facts& facts) {
    const Standing standing = standing_of(facts, now);
    return std::pair(standing.duty, standing.routing);
  };
  const auto active = header(1, SiteRole::kActive, Protection::kProtected);
  const OtherSite standby{true, now, header(1, SiteRole::kStandby)};
  const OtherSite silent{true, now - 1min, standby.header};
  const OtherSite promoted{true, now - 1min, header(2, SiteRole::kPromoting)};
  const std::pair serves(Duty::kActive, Routing::kAllowed);
  const std::pair stands_by(Duty::kStandby, Routing::kForbidden);

  EXPECT_EQ(decide({true, false, active, standby}), serves);
  EXPECT_EQ(decide({true, false, active, {}}), std::pair(Duty::kUnsure, Routing::kForbidden));
  EXPECT_EQ(decide({true, false, active, silent}), std::pair(Duty::kActive, Routing::kForbidden));
  EXPECT_EQ(decide({true, true, active, silent}), std::pair(Duty::kActive, Routing::kOnce));
  EXPECT_EQ(decide({true, true, active, promoted}), stands_by);
  EXPECT_EQ(decide({true, true, header(1, SiteRole::kDeposed), {}}), stands_by);
  const Facts rolling_back{false, false, promoted.header};
  EXPECT_EQ(decide(rolling_back), stands_by);
  EXPECT_NE(standing_of(rolling_back, now).problem.find("rolls the disk back"), std::string::npos);
  // With no replica, its own record is the lease.
  EXPECT_EQ(decide({false, false, header(2, SiteRole::kActive), silent, now}), serves);
  EXPECT_NE(decide({false, false, header(2, SiteRole::kActive), silent, now - 1min}), serves);
  // With no record of its own.
  EXPECT_EQ(decide({true, false, {}, {true, now}}), serves);
  EXPECT_EQ(decide({true, false, {}, {true}}).first, Duty::kUnsure);
  EXPECT_EQ(decide({true, false, {}, standby}), stands_by);
  EXPECT_EQ(decide({false, false, {}, {true, now}}), stands_by);
}

}  // namespace
}  // namespace specreds::replica
