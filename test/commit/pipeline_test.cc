// A disk behind its log, on real Ceph.
#include "commit/pipeline.h"

#include "base/text.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

class Logged : public ImageTest {
 protected:
  void SetUp() override { create(kImageBytes); }

  std::unique_ptr<Backing> open_logged(Role role = Role::kParent) {
    return open_backing(cluster, spec, {role}, {.mode = CommitMode::kLocalPipelined, .held = true});
  }
  static int put(Backing& disk, std::uint64_t offset, const std::string& data) {
    std::promise<int> result;
    disk.write(offset, data, [&](int code) { result.set_value(code); });
    return result.get_future().get();
  }
  static int zero(Backing& disk, std::uint64_t offset, std::uint64_t length) {
    std::promise<int> result;
    disk.write_zeroes(offset, length, [&](int code) { result.set_value(code); });
    return result.get_future().get();
  }
  static std::string get(Backing& disk, std::uint64_t offset, std::size_t length) {
    std::string data(length, '?');
    std::promise<int> result;
    disk.read(offset, data, [&](int code) { result.set_value(code); });
    return result.get_future().get() == 0 ? data : "error";
  }
  /// Whether a reply would be released, or else the disk is lost.
  static bool replies(Backing& disk) {
    auto released = std::make_shared<std::atomic<bool>>();
    disk.when_safe([released] { *released = true; });
    EXPECT_TRUE(
        wait_until(2min, [&] { return *released || disk.health().phase == DiskPhase::kLost; }));
    return *released;
  }
  void scribble(Backing& disk, int writes, std::uint64_t longest) {
    for (; writes > 0; --writes) {
      const std::uint64_t length = 1 + random() % longest;
      const std::uint64_t offset = random() % (kImageBytes - length);
      const std::string data(length, static_cast<char>(random() % 4 == 0 ? 0 : random()));
      model.replace(offset, length, data);
      ASSERT_EQ(data[0] == 0 ? zero(disk, offset, length) : put(disk, offset, data), 0);
      const std::uint64_t near = offset - std::min(offset, 4 * kKiB);
      ASSERT_TRUE(same_bytes(get(disk, near, length), model.substr(near, length)));
    }
  }

  static constexpr std::uint64_t kImageBytes = 8 * kMiB;
  std::string model = std::string(kImageBytes, '\0');
};

TEST_F(Logged, ItReadsItsWritesAcrossTheRingsEndAndClosesAsAPlainImage) {
  auto disk = open_logged();
  scribble(*disk, 150, 20 * kKiB);
  auto log = commit::WriteLog::open(cluster.connect(), spec);
  for (int round = 0; log.header().head < replica::kLogBytes + 8 * kMiB; ++round) {
    ASSERT_LT(round, 1000);
    scribble(*disk, 10, 2 * kMiB);
  }
  EXPECT_EQ(put(*disk, kImageBytes - 1, "ab"), -EINVAL);
  ASSERT_TRUE(replies(*disk));
  disk->close();
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_FALSE(log.header().exists());
}

TEST_F(Logged, ASnapshotHasEveryWriteThatCameBefore) {
  auto disk = open_logged();
  scribble(*disk, 20, 20 * kKiB);
  shell(fmt::format("rbd snap create {}@s", spec.str()));
  const std::string before = model;
  scribble(*disk, 20, 20 * kKiB);
  disk->close();
  EXPECT_TRUE(same_bytes(exported("@s"), before));
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Logged, AChildHasWhatWasRepliedToAndGoesOnWithTheLog) {
  auto parent = open_logged();
  scribble(*parent, 20, 20 * kKiB);
  ASSERT_TRUE(replies(*parent));
  const auto generation = control().super(true);
  auto child = open_logged(Role::kChild);
  EXPECT_TRUE(same_bytes(get(*child, 0, kImageBytes), model));
  scribble(*child, 20, 20 * kKiB);
  EXPECT_EQ(child->health().phase, DiskPhase::kChild);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  put(*parent, 0, "too late");
  EXPECT_FALSE(replies(*parent));
  EXPECT_TRUE(replies(*child));
  child->close();
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Logged, AnAppendAfterTheSuperSetsTheDirtyBit) {
  auto parent = open_logged();
  scribble(*parent, 1, kKiB);
  shell(fmt::format("rbd snap create {}@applied", spec.str()));
  const auto generation = control().super(false);
  auto child = open_logged(Role::kChild);
  put(*child, 0, "the child's");
  EXPECT_FALSE(control().state().speculation->dirty);
  scribble(*parent, 1, kKiB);
  ASSERT_TRUE(replies(*parent));
  EXPECT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
  EXPECT_FALSE(replies(*child));
  parent->close();
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Logged, AChildWithNoRoomLeftPromotesItself) {
  const auto generation = control().super(false);
  auto child = open_logged(Role::kChild);
  for (std::uint64_t i = 0; i <= replica::kChildBytes / kMiB; ++i) {
    model.replace(i * kMiB % kImageBytes, kMiB, kMiB, static_cast<char>(i));
    ASSERT_EQ(put(*child, i * kMiB % kImageBytes, std::string(kMiB, static_cast<char>(i))), 0);
  }
  EXPECT_EQ(control().state().last_promoted, generation);
  child->close();
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Logged, WhatSurvivesIsAPrefixAndNothingElseOpensTheImageFirst) {
  auto parent = open_logged();
  std::atomic<std::uint64_t> replied_to = 0;
  auto place = [](std::uint64_t number) { return number * 7919 % 1000 * 8 * kKiB; };
  std::thread writer([&] {
    for (std::uint64_t n = 1; put(*parent, place(n), fmt::format("{:08}", n)) == 0; ++n) {
      parent->when_safe([&, n] { replied_to = std::max(replied_to.load(), n); });
      std::this_thread::sleep_for(200us);  // Its pace.
    }
  });
  EXPECT_TRUE(wait_until(2min, [&] { return replied_to > 3000; }));
  control().collapse(control().super(true), true);
  writer.join();
  parent.reset();

  EXPECT_TRUE(fails_with(EUCLEAN, "specreds tidy", [&] { open(); }));
  shell("specreds tidy " + spec.str());
  const std::string image = exported();
  std::uint64_t last = 0;
  for (std::uint64_t n = 0; n < 1000; ++n)
    last = std::max(last, std::stoul(image.substr(place(n), 8)));
  EXPECT_GE(last, replied_to);
  for (std::uint64_t n = last - 999; n <= last; ++n)
    ASSERT_EQ(std::stoul(image.substr(place(n), 8)), n);
  open()->close();
}

}  // namespace
}  // namespace specreds::test
