// Changes of site that meet each other, or a renewed image. One cluster stands for both sites.
#include <future>

#include "base/wait.h"
#include "commit/in_flight.h"
#include "commit/members.h"
#include "site/moves.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

using commit::SiteRole;

class TwoLogs : public ImageTest {
 protected:
  void SetUp() override {
    for (const ImageSpec& image : {spec, other}) shell("rbd create --size 8M " + image.str());
  }

  site::GroupLogs group(const std::vector<ImageSpec>& images) {
    site::GroupLogs logs(rados, images);
    logs.refresh();
    return logs;
  }
  void begin_log(const ImageSpec& image, const commit::LogState& state, commit::Position at = 0) {
    auto logs = group({image});
    logs.log(0).rewrite(logs.members[0].header, state, at, at);
  }
  /// Returns the new head.
  static commit::Position append(site::GroupLogs& logs, unsigned bytes) {
    auto& member = logs.members[0];
    commit::Batch batch{member.header.head, 8 * kMiB, {}, {{0, bytes}}};
    batch.writes[0].data.append(std::string(bytes, 'w'));
    batch.encode();
    commit::InFlight request;
    logs.log(0).append(member.header, batch.start, batch.bytes, std::nullopt, request.add());
    EXPECT_EQ(request.wait_for_fewer_than(1), 0);
    return member.header.head = batch.end();
  }

  const ImageSpec other{spec.pool, "", spec.name + "-other"};
  const std::shared_ptr<librados::Rados> rados = cluster.connect();
};

TEST_F(TwoLogs, APromotionFencesAHandOverThatIsUnderWay) {
  begin_log(other, {.pair = 1, .role = SiteRole::kStandby, .stream = 1, .whole_from = 0});
  auto replica = group({other});
  auto& standby = replica.members[0];
  while (append(replica, kMiB) + 2 * kMiB < commit::kLogBytes) {
  }
  // The replica has room for only the first of these.
  begin_log(spec, {.pair = 1, .stream = 1}, standby.header.head);
  auto source = group({spec});
  const auto fitting = append(source, kMiB);
  append(source, kMiB);
  auto handing_over = std::async(std::launch::async, [&] {
    auto own_view = group({other});
    site::hand_over(source, own_view);
  });
  ASSERT_TRUE(wait_until(2min, [&] { return replica.log(0).header().head == fitting; }));

  site::promote(replica);
  replica.log(0).trim(standby.header, fitting);
  EXPECT_TRUE(fails_with(ECANCELED, "someone else has promoted", [&] { handing_over.get(); }));
  EXPECT_EQ(replica.log(0).header().head, fitting);
}

TEST_F(TwoLogs, ForceTakesWhatTheSiteHasButNotHalfOfACopy) {
  commit::LogState moved{.pair = 1, .term = 2, .role = SiteRole::kStandby, .snapshot = 1000};
  begin_log(spec, {.pair = 1, .role = SiteRole::kDeposed, .copy = 5});
  begin_log(other, moved);
  auto logs = group({other, spec});
  EXPECT_TRUE(fails_with(ENODATA, "--force", [&] { site::promote(logs); }));
  EXPECT_TRUE(fails_with(ENODATA, "overwritten by a copy", [&] { site::promote(logs, true); }));
  moved.whole_from = 0;
  begin_log(other, moved);
  site::promote(logs, true);
  for (const auto& member : logs.members) {
    EXPECT_TRUE(member.header.is(SiteRole::kPromoting));
    EXPECT_EQ(member.header.state.term, 3);
  }
}

TEST_F(TwoLogs, AMembersNameIsFollowedToANewImage) {
  commit::Members members(rados, {other});
  EXPECT_EQ(members.heads().at(0).position, 0);
  shell("rbd rm --no-progress " + other.str());
  shell("rbd create --size 8M " + other.str());
  begin_log(other, {.pair = 1}, 8192);
  EXPECT_EQ(members.heads().at(0).position, 8192);
}

}  // namespace
}  // namespace specreds::test
