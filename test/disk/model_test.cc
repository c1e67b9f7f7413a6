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

/// What operators do to an image in use, in a random order, between failovers.
class Operated : public Model {
 protected:
  using Step = void (Operated::*)();

  /// Takes each step once in every round. SPECREDS_ROUNDS=N makes the run longer.
  void run_rounds(std::vector<Step> steps) {
    spec.pool = spec.name;
    shell(fmt::format("ceph osd pool create {} 2", spec.pool));
    disk_bytes = prepare();
    is_clone = std::string(GetParam().name) == "Clone";
    parent = open();
    const char* rounds = std::getenv("SPECREDS_ROUNDS");  // NOLINT(concurrency-mt-unsafe)
    for (int left = rounds != nullptr ? std::stoi(rounds) : 1; left > 0; --left) {
      std::shuffle(steps.begin(), steps.end(), random);
      for (const Step step : steps) {
        ASSERT_NO_FATAL_FAILURE((this->*step)()) << history;
        ASSERT_NO_FATAL_FAILURE(random_io(*parent, disk_bytes, random, 1)) << history;
        ASSERT_FALSE(HasFailure()) << history;
      }
      ASSERT_TRUE(same_bytes(exported(), disk_bytes)) << history;
      for (const auto& [name, bytes] : snapshots) {
        ASSERT_TRUE(same_bytes(exported("@" + name), bytes)) << name << " after" << history;
      }
    }
    parent.reset();
    EXPECT_TRUE(leftovers().empty());
  }

 public:
  void toggle_object_map() {
    if (now().has_object_map()) return rbd_beside_io("feature disable {} object-map");
    if (!now().has_exclusive_lock()) toggle_lock();
    rbd_beside_io("feature enable {} object-map");
    if (random() % 4 != 0) rbd_beside_io("object-map rebuild {}");
  }

  void toggle_lock() {
    if (now().has_object_map()) toggle_object_map();
    rbd_beside_io(now().has_exclusive_lock() ? "feature disable {} exclusive-lock"
                                             : "feature enable {} exclusive-lock");
  }

  void resize() {
    disk_bytes.resize(4 * kMiB + random() % (12 * kMiB) / 512 * 512);
    rbd(fmt::format("resize --allow-shrink --size {}B {{}}", disk_bytes.size()));
    parent->refresh();
    ASSERT_EQ(parent->size_bytes(), disk_bytes.size());
  }

  void snapshot() {
    const std::string name = fmt::format("s{}", random() % 3);
    if (snapshots.erase(name) == 1) return rbd_beside_io("snap rm {}@" + name);
    rbd("snap create {}@" + name);
    snapshots[name] = disk_bytes;
  }

  void flatten() {
    if (std::exchange(is_clone, false)) rbd_beside_io("flatten {}");
  }

  void rename_image() {
    const std::string name = fmt::format("renamed-{:x}", random());
    rbd_beside_io(fmt::format("rename {{}} {}/{}", spec.pool, name));
    spec.name = name;
  }

  void rename_pool() {
    const std::string name = fmt::format("{}-{}", control().info().id, random() % 100000);
    history += "\n  rename the pool";
    shell(fmt::format("ceph osd pool rename {} {}", spec.pool, name));
    spec.pool = name;
  }

  void damage_object_map() {
    if (!now().has_object_map()) toggle_object_map();
    history += "\n  empty the object map";
    parent.reset();
    empty_the_object_map();
    if (random() % 2 == 0) return fail_over();
    parent = open();
  }

  void fail_over() {
    history += "\n  fail over";
    const std::uint64_t generation = control().super(false);
    auto child = open(Role::kChild);
    ASSERT_NO_FATAL_FAILURE(random_io(*child, disk_bytes, random, 3));
    ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
    if (random() % 2 == 0) {
      ASSERT_NO_FATAL_FAILURE(random_io(*child, disk_bytes, random, 1));
    }
    wait_for_fold();
    parent = std::move(child);
    parent->refresh();
  }

  void resize_inside_a_super() {
    history += "\n  begin a super";
    const std::uint64_t generation = control().begin(false);
    ASSERT_NO_FATAL_FAILURE(resize());
    control().seal(generation);
    std::string speculative = disk_bytes;
    const auto child = open(Role::kChild);
    ASSERT_EQ(child->size_bytes(), speculative.size());
    ASSERT_NO_FATAL_FAILURE(random_io(*child, speculative, random, 1));
    ASSERT_EQ(control().collapse(generation, false), Outcome::kDiscarded);
    control().clean_up();
  }

  void fold_in_a_full_pool() {
    history += "\n  fold in a full pool";
    const std::uint64_t generation = control().super(false);
    ASSERT_NO_FATAL_FAILURE(random_io(*open(Role::kChild), disk_bytes, random, 12));
    ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
    parent.reset();
    {
      const FullCluster full(cluster);
      wait_for_fold();
      EXPECT_TRUE(same_bytes(exported(), disk_bytes));
    }
    parent = open();
  }

 private:
  ImageInfo now() {
    Connection connection(observer, spec);
    return describe(connection);
  }

  void rbd(const std::string& words) {
    history += "\n  rbd " + words;
    shell("/usr/bin/rbd " + fmt::format(fmt::runtime(words), spec.str()));
  }

  void rbd_beside_io(const std::string& words) {
    std::mt19937_64 own(random());  // So that the steps do not depend on how long this one takes.
    auto command = std::async(std::launch::async, [&] { rbd(words); });
    do {
      ASSERT_NO_FATAL_FAILURE(random_io(*parent, disk_bytes, own, 4));
    } while (command.wait_for(20ms) != std::future_status::ready);
    command.get();
  }

  const std::shared_ptr<librados::Rados> observer = cluster.connect();
  std::unique_ptr<Disk> parent;
  std::string disk_bytes;
  std::map<std::string, std::string> snapshots;
  bool is_clone = false;
  std::string history;
};

TEST_P(Operated, AgreesWithStockLibrbd) {
  run_rounds({&Operated::toggle_object_map, &Operated::toggle_lock, &Operated::resize,
              &Operated::snapshot, &Operated::snapshot, &Operated::flatten, &Operated::rename_image,
              &Operated::rename_pool, &Operated::damage_object_map, &Operated::fail_over,
              &Operated::resize_inside_a_super});
}

INSTANTIATE_TEST_SUITE_P(
    Images, Operated,
    testing::Values(Kind{"Clone", "--object-size 1M"},
                    Kind{"Striped", "--object-size 1M --stripe-unit 64K --stripe-count 3"}),
    [](const auto& kind) { return kind.param.name; });

using OperatedUntilFull = Operated;

TEST_P(OperatedUntilFull, AgreesWithStockLibrbd) {
  run_rounds({&Operated::snapshot, &Operated::resize, &Operated::toggle_object_map,
              &Operated::fold_in_a_full_pool});
}

INSTANTIATE_TEST_SUITE_P(Images, OperatedUntilFull,
                         testing::Values(Kind{"Clone", "--object-size 1M"}),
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
