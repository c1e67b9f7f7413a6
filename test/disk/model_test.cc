// Random I/O against a model, through every transition, on every kind of image.
#include "base/error.h"
#include "base/wait.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

struct Kind {
  const char* name;
  const char* options;
};

constexpr std::uint64_t kImageBytes = 13 * kMiB + 512;

class Model : public ImageTest, public testing::WithParamInterface<Kind> {
 protected:
  /// Part of the image holds data, and the rest has no objects.
  std::string prepare() {
    const std::string kind = GetParam().name;
    if (kind == "Namespace") {
      spec.rados_namespace = spec.name;
      shell("rbd namespace create rbd/" + spec.name);
    }
    if (kind == "DataPool") shell("ceph osd pool create replicated-data 4");
    if (kind == "ErasureCoded") {
      shell("ceph osd erasure-code-profile set small k=2 m=1 crush-failure-domain=osd");
      shell("ceph osd pool create erasure-data 4 erasure small");
      shell("ceph osd pool set erasure-data allow_ec_overwrites true");
    }
    create(kImageBytes, GetParam().options);
    std::string model(kImageBytes, '\0');
    model.replace(kMiB, 6 * kMiB, 6 * kMiB, 'o');
    EXPECT_EQ(write(*open(), kMiB, model.substr(kMiB, 6 * kMiB)), 0);
    if (kind == "Clone") {
      shell(fmt::format("rbd snap create {}@base", spec.str()));
      shell(fmt::format("rbd clone --rbd-default-clone-format 2 {0}@base {0}-clone", spec.str()));
      spec.name += "-clone";
    }
    return model;
  }
};

TEST_P(Model, AgreesAcrossSuperAbortPromoteAndFold) {
  std::string model = prepare();
  auto parent = open();
  ASSERT_NO_FATAL_FAILURE(random_io(*parent, model, random, 8));

  std::uint64_t generation = control().super(false);
  auto child = open(Role::kChild);
  std::string speculative = model;
  ASSERT_NO_FATAL_FAILURE(random_io(*child, speculative, random, 12));
  EXPECT_TRUE(same_bytes(read(*parent, 0, model.size()), model));
  EXPECT_FALSE(control().state().speculation->dirty);
  ASSERT_EQ(control().collapse(generation, false), Outcome::kDiscarded);
  control().clean_up();
  EXPECT_TRUE(leftovers().empty());
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_EQ(write(*child, 0, "late"), -ESHUTDOWN);
  ASSERT_NO_FATAL_FAILURE(random_io(*parent, model, random, 8));

  shell(fmt::format("rbd snap create {}@before", spec.str()));
  const std::string before = model;
  generation = control().super(false);
  child = open(Role::kChild);
  ASSERT_NO_FATAL_FAILURE(random_io(*child, model, random, 20));
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  for (int turn = 0; turn < 6 && !control().state().unfolded.empty(); ++turn)
    ASSERT_NO_FATAL_FAILURE(random_io(*child, model, random, 4));
  wait_for_fold();
  ASSERT_NO_FATAL_FAILURE(random_io(*child, model, random, 4));
  EXPECT_EQ(write(*parent, 0, "late"), -ESHUTDOWN);
  child.reset();

  EXPECT_TRUE(leftovers().empty());
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_TRUE(same_bytes(exported("@before"), before));
  if (control().info().has_exclusive_lock()) {
    EXPECT_EQ(shell("rbd object-map check --no-progress " + spec.str()), "");
    EXPECT_EQ(shell("rbd info " + spec.str()).find("invalid"), std::string::npos);
  }

  // A backup job's two diffs rebuild the same image.
  const std::string diff = "/run/" + spec.name + ".diff";
  shell(fmt::format("rbd create --size {}B {}-copy", kImageBytes, spec.str()));
  for (const char* source : {"{}@before", "--from-snap before {}"}) {
    shell(
        fmt::format("rbd export-diff {} {}", fmt::format(fmt::runtime(source), spec.str()), diff));
    shell(fmt::format("rbd import-diff {} {}-copy", diff, spec.str()));
    ASSERT_EQ(std::remove(diff.c_str()), 0);
  }
  EXPECT_TRUE(same_bytes(exported("-copy"), model));
}

INSTANTIATE_TEST_SUITE_P(
    Images, Model,
    testing::Values(Kind{"Default", ""}, Kind{"LayeringOnly", "--image-feature layering"},
                    Kind{"SmallObjects", "--object-size 64K"},
                    Kind{"LargeObjects", "--object-size 32M"},
                    Kind{"Striped", "--object-size 1M --stripe-unit 16K --stripe-count 5"},
                    Kind{"Clone", ""}, Kind{"Namespace", ""},
                    Kind{"DataPool", "--data-pool replicated-data"},
                    Kind{"ErasureCoded", "--data-pool erasure-data"}),
    [](const auto& kind) { return kind.param.name; });

using Stacking = ImageTest;

TEST_F(Stacking, GenerationsThatNobodyFoldedReadAsOneDisk) {
  std::string model(4 * kMiB, '\0');
  create(model.size(), "--object-size 256K");
  for (int round = 0; round < 3; ++round) {
    const std::uint64_t generation = control().super(false);
    ASSERT_NO_FATAL_FAILURE(random_io(*open(Role::kChild), model, random, 10));
    ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  }
  ASSERT_EQ(control().state().unfolded.size(), 3U);
  ASSERT_NO_FATAL_FAILURE(random_io(*open(), model, random, 10));
  EXPECT_TRUE(leftovers().empty()) << "closing waits for the fold";
  EXPECT_TRUE(same_bytes(exported(), model));
}

using Bursts = ImageTest;

TEST_F(Bursts, ShareRequestsAndSurviveAFenceAFoldAndAForgetfulIndex) {
  std::string model(16 * kMiB, 'o');
  create(model.size(), "--object-size 256K");
  ASSERT_EQ(write(*open(), 0, model), 0);
  shell(fmt::format("rbd snap create {}@before", spec.str()));
  std::uint64_t generation = control().super(false);
  Disk child(cluster, spec, {.role = Role::kChild, .index_bytes = 2048});
  auto burst = [&](const std::function<void()>& meanwhile) {
    std::vector<std::future<int>> results;
    for (std::uint64_t at = 0; at < model.size() - 8 * kKiB; at += random() % (40 * kKiB)) {
      if (at / (256 * kKiB) % 3 == 1) continue;  // So that some objects have no overlay.
      const std::string data(1 + random() % (8 * kKiB), static_cast<char>(random()));
      model.replace(at, data.size(), data);
      results.push_back(start_write(child, at, data));
      at += data.size();
    }
    meanwhile();
    for (auto& result : results) EXPECT_EQ(result.get(), 0);
    EXPECT_TRUE(same_bytes(read(child, 0, model.size()), model));
  };
  burst([] {});
  burst([&] { EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted); });
  burst([&] { generation = control().super(false); });
  control().collapse(generation, false);
  wait_for_fold();
  EXPECT_TRUE(leftovers().empty());
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_TRUE(same_bytes(exported("@before"), std::string(model.size(), 'o')));
}

class SecondFailover : public ImageTest {
 protected:
  /// Leaves a second speculation open, over a fold that is half done.
  std::uint64_t interrupt_a_fold() {
    constexpr std::uint64_t kObjects = 1500;
    model.assign(kObjects * 4 * kKiB, '\0');
    create(model.size(), "--object-size 4K");
    const std::uint64_t generation = control().super(false);
    first = open(Role::kChild);
    std::generate(model.begin(), model.end(), [&] { return static_cast<char>(random()); });
    EXPECT_EQ(write(*first, 0, model), 0);
    EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted);
    EXPECT_TRUE(wait_until(60s, [&] { return control().state().fold.objects_done > 0; }));
    const std::uint64_t second = control().super(false);
    EXPECT_EQ(control().state().unfolded.size(), 1U) << "the fold was over too soon for this test";
    return second;
  }

  std::string model;
  std::unique_ptr<Disk> first;
};

TEST_F(SecondFailover, StacksOnAFoldThatIsUnderWay) {
  const std::uint64_t generation = interrupt_a_fold();
  const auto second = open(Role::kChild);
  ASSERT_NO_FATAL_FAILURE(random_io(*second, model, random, 5));
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted)
      << "a fold never sets the dirty bit";
  EXPECT_EQ(write(*first, 0, "late"), -ESHUTDOWN);
  ASSERT_NO_FATAL_FAILURE(random_io(*second, model, random, 5));
  wait_for_fold();
  EXPECT_TRUE(leftovers().empty());
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(SecondFailover, ThatIsAbortedLetsTheFoldGoOn) {
  const std::uint64_t generation = interrupt_a_fold();
  EXPECT_EQ(write(*open(Role::kChild), 0, std::string(kMiB, 'x')), 0);
  EXPECT_TRUE(same_bytes(read(*first, 0, model.size()), model));
  ASSERT_EQ(control().collapse(generation, false), Outcome::kDiscarded);
  control().clean_up();
  wait_for_fold();
  EXPECT_EQ(first->phase(), DiskPhase::kParent);
  EXPECT_TRUE(leftovers().empty());
  EXPECT_TRUE(same_bytes(exported(), model));
}

}  // namespace
}  // namespace specreds::test
