#include <gtest/gtest.h>

#include <deque>
#include <random>

#include "site/cut.h"
#include "site/standing.h"

namespace specreds::site {
namespace {

using commit::Protection;
using commit::SiteRole;

/// Members take turns at random: each reads the others' heads, and some time later appends. The
/// other site gets any prefix of each log.
TEST(Cut, IsClosedAndHasEveryMomentThatWasShippedWhole) {
  using Heads = std::map<std::string, commit::Position>;
  const std::vector<std::string> names{"a", "b", "c"};
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random(seed);
    std::map<std::string, Backlog> logs;
    std::map<std::string, std::deque<commit::Batch>> stamped;
    std::vector<Heads> moments{{{"a", 0}, {"b", 0}, {"c", 0}}};
    for (int step = 0; step < 60; ++step) {
      const std::string& name = names[random() % 3];
      Heads heads = moments.back();
      if (stamped[name].empty() || random() % 2 == 0) {
        auto& batch = stamped[name].emplace_back();
        for (const auto& [other, head] : heads) batch.after.push_back({other, head});
        continue;
      }
      auto& batch = logs[name].batches.emplace_back(stamped[name].front());
      stamped[name].pop_front();
      batch.start = heads[name];
      batch.encode();
      heads[name] = batch.end();
      moments.push_back(heads);
    }
    Heads shipped;
    for (const std::string& name : names) {
      auto& batches = logs[name].batches;
      batches.resize(random() % (batches.size() + 1));
      shipped[name] = batches.empty() ? 0 : batches.back().end();
    }

    const Heads cut = consistent_cut(logs);
    for (const auto& [name, log] : logs) {
      for (const auto& batch : log.batches) {
        if (batch.end() > cut.at(name)) break;
        for (const auto& needed : batch.after) ASSERT_GE(cut.at(needed.image), needed.position);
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

TEST(Standing, ASiteRoutesOnlyWhileTheOtherCannotBeServing) {
  const auto now = Clock::now();
  auto header = [](std::uint64_t term, SiteRole role, Protection protection = Protection::kAlone) {
    return commit::LogHeader{"stored", {7, term, role, 1, 1, protection}};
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
  EXPECT_EQ(decide({false, false, header(2, SiteRole::kActive), {}}), serves);
  // With no record of its own.
  EXPECT_EQ(decide({true, false, {}, {true, now}}), serves);
  EXPECT_EQ(decide({true, false, {}, {true}}).first, Duty::kUnsure);
  EXPECT_EQ(decide({true, false, {}, standby}), stands_by);
  EXPECT_EQ(decide({false, false, {}, {true, now}}), stands_by);
}

}  // namespace
}  // namespace specreds::site
