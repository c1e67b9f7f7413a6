#include "cls_specreds/rules.h"

#include <gtest/gtest.h>

namespace specreds::cls {
namespace {

class Rules : public testing::Test {
 protected:
  void SetUp() override { ASSERT_EQ(send(AttachParent{{}, {1, "p1"}, false, Parent{}}), 1); }

  /// As the OSD does it: a refusal changes nothing.
  int send(const auto& request) {
    Header draft = header;
    notice_stock_clients(draft);
    const int result = apply(draft, request);
    if (result >= 0) header = draft;
    return result;
  }

  /// Every request must be safe to repeat.
  int send_twice(const auto& request) {
    const int result = send(request);
    const Record after_once = header.record;
    EXPECT_EQ(send(request), result);
    EXPECT_EQ(header.record, after_once);
    return result;
  }

  void speculate(std::uint64_t generation, bool is_final = false) {
    ASSERT_EQ(send_twice(Begin{{}, generation, 100, is_final}), 0);
    ASSERT_EQ(send(Seal{{}, generation, ""}), 0);
    ASSERT_EQ(send_twice(
                  AttachChild{{}, generation, {10 + generation, "c" + std::to_string(generation)}}),
              0);
  }

  Header header;
};

TEST_F(Rules, PromotionMakesTheChildTheWriterAndDeposesTheParent) {
  speculate(1);
  EXPECT_EQ(header.record.speculation->fence_address, "p1");
  EXPECT_EQ(send_twice(Collapse{{}, 1, true}), 1);
  EXPECT_EQ(header.record.parent, (Parent{{11, "c1"}, true, false}));
  EXPECT_EQ(send(AttachParent{{}, {1, "p2"}, true}), -ESTALE);
  EXPECT_EQ(send(Collapse{{}, 1, false}), 1) << "a late abort cannot undo it";
}

TEST_F(Rules, AWriteSetsTheDirtyBitAndAReadDoesNot) {
  speculate(1);
  EXPECT_EQ(send_twice(AttachParent{{}, {1, "p2"}, false}), 0);
  EXPECT_FALSE(header.record.speculation->dirty);
  EXPECT_EQ(send_twice(AttachParent{{}, {1, "p2"}, true}), 1);
  EXPECT_EQ(send_twice(Collapse{{}, 1, true}), 0);
  EXPECT_EQ(header.record.discarded.at(0).child_address, "c1");
  EXPECT_EQ(header.record.parent.client.address, "p2");
}

TEST_F(Rules, AResizeCountsBeforeTheSealAndIsDirtyAfterIt) {
  header.size_bytes = 300;
  speculate(1);
  EXPECT_EQ(send_twice(Collapse{{}, 1, true}), 1);
  EXPECT_EQ(header.record.unfolded.at(0).size_bytes, 300U);
  speculate(2);
  header.size_bytes = 200;
  EXPECT_EQ(send_twice(Collapse{{}, 2, true}), 0);
}

TEST_F(Rules, NothingOpensOrIsPromotedBeforeTheFenceIsComplete) {
  ASSERT_EQ(send(Begin{{}, 1}), 0);
  EXPECT_EQ(send(AttachChild{{}, 1, {2, "c"}}), -EINPROGRESS);
  EXPECT_EQ(send(Collapse{{}, 1, true}), -EINPROGRESS);
}

TEST_F(Rules, AnAbortBeforeTheFenceLeavesTheWriterToBeFencedNextTime) {
  ASSERT_EQ(send(Begin{{}, 1, 0, true}), 0);
  ASSERT_EQ(send(Collapse{{}, 1, false}), 0);
  ASSERT_EQ(send(Begin{{}, 2}), 0);
  EXPECT_EQ(header.record.speculation->fence_address, "p1");
}

TEST_F(Rules, AnyoneWhoHasHeldTheLockSinceTheSealCountsAsDirty) {
  speculate(1);
  header.lock = "taken and released";
  EXPECT_EQ(send(Collapse{{}, 1, true}), 0);
}

TEST_F(Rules, ASealNeedsTheLockAndTheDirtyBitThatItsCallerSaw) {
  ASSERT_EQ(send(Begin{{}, 1}), 0);
  header.lock = "another";
  EXPECT_EQ(send(Seal{{}, 1, "p1"}), -EAGAIN);
  ASSERT_EQ(send(AttachParent{{}, {1, "p2"}, true}), 1);
  EXPECT_EQ(send(Seal{{}, 1, "another"}), -EAGAIN);
  EXPECT_EQ(send(Seal{{}, 1}), 0);
  EXPECT_TRUE(header.record.parent.may_write);
  EXPECT_EQ(send(Seal{{}, 1}), -EALREADY);
}

TEST_F(Rules, AFinalSuperRefusesEveryParent) {
  speculate(1, true);
  EXPECT_EQ(send(AttachParent{{}, {1, "p2"}, true}), -ESTALE);
  EXPECT_EQ(send(AttachParent{{}, {2, "q"}, true, header.record.parent}), -EBUSY);
  EXPECT_EQ(send(Collapse{{}, 1, true}), 1);
}

TEST_F(Rules, AParentThatSomeoneElseFencedMayNotReturn) {
  EXPECT_EQ(send(AttachParent{{}, {1, "p2"}, true}), -ECONNABORTED);
}

TEST_F(Rules, AnEvictedChildCannotBePromotedUntilItIsFenced) {
  speculate(1);
  EXPECT_EQ(send(AttachChild{{}, 1, {3, "d"}, "c1", Overlays::kUnlisted}), -EAGAIN);
  EXPECT_EQ(send_twice(EvictChild{{}, 1, "c1"}), 0);
  EXPECT_EQ(send(Collapse{{}, 1, true}), -EINPROGRESS);
  EXPECT_EQ(send(AttachChild{{}, 1, {3, "d"}, "c1", Overlays::kUnlisted}), 0);
  EXPECT_EQ(send(Collapse{{}, 1, true}), 1);
  EXPECT_EQ(header.record.parent.client.address, "d");
}

TEST_F(Rules, GenerationsStackUntilTheWriterHasFoldedThem) {
  for (const std::uint64_t generation : {1U, 2U}) {
    speculate(generation);
    ASSERT_EQ(send(Collapse{{}, generation, true}), 1);
  }
  EXPECT_EQ(header.record.unfolded.size(), 2U);
  EXPECT_EQ(send(Collapse{{}, 1, true}), -ESTALE);
  EXPECT_EQ(send(ReportFold{{}, 11, {}, 1}), -ESTALE);
  EXPECT_EQ(send_twice(ReportFold{{}, 12, {}, 2}), 0);
  EXPECT_TRUE(header.record.unfolded.empty());
}

TEST_F(Rules, TheRecordIsBounded) {
  std::uint64_t generation = 1;
  for (; generation <= kMaxPendingGenerations; ++generation) {
    speculate(generation);
    ASSERT_EQ(send(Collapse{{}, generation, false}), 0);
  }
  EXPECT_EQ(send(Begin{{}, generation}), -EMLINK);
  EXPECT_EQ(send_twice(ForgetDiscarded{{}, 1}), 0);
  EXPECT_EQ(send(Begin{{}, generation}), 0);
}

}  // namespace
}  // namespace specreds::cls
