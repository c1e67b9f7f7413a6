// What operators and stock librbd do to an image under an open disk.
#include "base/wait.h"
#include "ceph/fence.h"
#include "cls_specreds/encoding.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

class Edge : public ImageTest {
 protected:
  std::string rbd(const std::string& words) {
    return shell("/usr/bin/rbd " + fmt::format(fmt::runtime(words), spec.str()));
  }
  void become_a_clone() {
    rbd("snap create {}@base");
    rbd("clone --rbd-default-clone-format 2 {0}@base {0}-clone");
    spec.name += "-clone";
  }
  ssize_t stock_write() {
    Connection connection(cluster.connect(), spec);
    librbd::Image stock;
    connection.open_image(stock, false);
    ceph::bufferlist data;
    data.append("stock");
    return stock.write(0, data.length(), data);
  }
  static int zero(Disk& disk, std::uint64_t offset, std::uint64_t length) {
    std::promise<int> result;
    disk.write_zeroes(offset, length, [&](int code) { result.set_value(code); });
    return result.get_future().get();
  }
};

class UnlistedObjects : public Edge, public testing::WithParamInterface<bool> {};

TEST_P(UnlistedObjects, ReadTheSameOnEverySide) {
  create(6 * kMiB, "--object-size 1M");
  if (GetParam()) {
    ASSERT_EQ(write(*open(), 0, std::string(6 * kMiB, 'p')), 0);
    become_a_clone();
  }
  std::string model(6 * kMiB, 'u');
  ASSERT_EQ(write(*open(), 0, model), 0);
  empty_the_object_map();
  auto erase = [&](Disk& disk, std::uint64_t offset, std::uint64_t length) {
    model.replace(offset, length, length, '\0');
    EXPECT_EQ(zero(disk, offset, length), 0);
  };

  const auto parent = open();
  EXPECT_EQ(read(*parent, 0, 3), "uuu");
  erase(*parent, kMiB, kMiB);
  ASSERT_EQ(write(*parent, kMiB, model.replace(kMiB, 1, "w").substr(kMiB, 1)), 0);
  EXPECT_EQ(read(*parent, kMiB, 2), std::string("w\0", 2));

  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  erase(*child, 2 * kMiB, kMiB);
  erase(*child, 3 * kMiB + 100, 100);
  EXPECT_TRUE(same_bytes(read(*child, 0, model.size()), model));
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_TRUE(same_bytes(read(*child, 0, model.size()), model));
  rbd("snap create {}@read");
  EXPECT_TRUE(same_bytes(exported("@read"), model)) << "a snapshot trusts the map";
}

INSTANTIATE_TEST_SUITE_P(InAClone, UnlistedObjects, testing::Bool());

TEST_F(Edge, ObjectsThatAFlattenMakesLeaveTheObjectMapValid) {
  const std::string model(3 * kMiB, 'p');
  create(model.size(), "--object-size 1M");
  ASSERT_EQ(write(*open(), 0, model), 0);
  become_a_clone();
  const auto parent = open();
  rbd("flatten {}");
  EXPECT_TRUE(same_bytes(read(*parent, 0, model.size()), model));
  EXPECT_EQ(rbd("info {}").find("invalid"), std::string::npos);
}

TEST_F(Edge, AParentGoesOnWhenTheLockIsTurnedOffAndOn) {
  create(4 * kMiB, "--image-feature layering,exclusive-lock");
  const auto parent = open();
  std::string model(4 * kMiB, '\0');
  std::jthread load([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) ASSERT_NO_FATAL_FAILURE(random_io(*parent, model, random, 10));
  });
  rbd("feature disable {} exclusive-lock");
  rbd("feature enable {} exclusive-lock");
  load.request_stop();
  load.join();
  ASSERT_NO_FATAL_FAILURE(random_io(*parent, model, random, 2));
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Edge, AParentHoldsALockThatIsTurnedOnUnderIt) {
  create(4 * kMiB, "--image-feature layering");
  const auto parent = open();
  rbd("feature enable {} exclusive-lock");
  parent->refresh();
  EXPECT_EQ(stock_write(), -EROFS);
  EXPECT_EQ(write(*parent, 0, "ours"), 0);
}

TEST_F(Edge, APromotedChildKeepsAnObjectMapThatWasTurnedOnUnderIt) {
  create(4 * kMiB, "--object-size 1M --image-feature layering");
  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  ASSERT_EQ(write(*child, kMiB, "child"), 0);
  rbd("feature enable {} exclusive-lock object-map");
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  rbd("object-map rebuild {}");
  ASSERT_EQ(write(*child, 3 * kMiB, "later"), 0);
  EXPECT_EQ(stock_write(), -EROFS);
  rbd("snap create {}@mapped");
  const std::string bytes = exported("@mapped");
  EXPECT_EQ(bytes.substr(kMiB, 5) + bytes.substr(3 * kMiB, 5), "childlater");
}

TEST_F(Edge, ARepeatedPatternIsOneWriteInItsTurn) {
  std::string model(9 * kMiB, '\0');
  create(model.size(), "--object-size 2M");
  const auto parent = open();
  const std::string pattern = "seven b";
  for (std::uint64_t at = 5; at < 5 + 7 * kMiB; at += 7) model.replace(at, 7, pattern);
  parent->write_same(5, 7 * kMiB, pattern, [](int result) { EXPECT_EQ(result, 0); });
  ASSERT_EQ(write(*parent, 7 * kMiB, model.replace(7 * kMiB, 2, "xx").substr(7 * kMiB, 2)), 0);
  parent->close();
  EXPECT_TRUE(same_bytes(exported(), model));
}

TEST_F(Edge, ADiskFollowsItsPoolWhenAnotherTakesTheName) {
  spec.pool = spec.name;
  shell(fmt::format("ceph osd pool create {} 1", spec.pool));
  create(4 * kMiB);
  const auto parent = open();
  control();
  shell(fmt::format("ceph osd pool rename {0} {0}-renamed", spec.pool));
  shell(fmt::format("ceph osd pool create {} 1", spec.pool));
  spec.pool += "-renamed";

  control().collapse(control().super(false), false);
  auto written = start_write(*parent, 0, "parent");
  ASSERT_EQ(written.wait_for(60s), std::future_status::ready);
  EXPECT_EQ(written.get(), 0);
  EXPECT_EQ(parent->writer_connection()->pool().get_pool_name(), spec.pool);

  const std::uint64_t generation = control().super(false);
  ASSERT_EQ(write(*open(Role::kChild), 0, "child"), 0);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_EQ(exported().substr(0, 6), "childt");
}

TEST_F(Edge, AChildHasTheSizeThatTheImageHadAtTheFence) {
  create(4 * kMiB);
  const auto parent = open();
  const std::uint64_t generation = control().begin(false);
  rbd("resize --size 16M {}");
  parent->refresh();
  ASSERT_EQ(write(*parent, 9 * kMiB, "parent"), 0);
  control().seal(generation);
  {
    const auto child = open(Role::kChild);
    ASSERT_EQ(child->size_bytes(), 16 * kMiB);
    EXPECT_EQ(read(*child, 9 * kMiB, 6), "parent");
    ASSERT_EQ(write(*child, 15 * kMiB, "child"), 0);
  }
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_EQ(exported().substr(15 * kMiB, 5), "child");
}

TEST_F(Edge, AChildSeesAChangeThatTheFencedParentCouldNotAnnounce) {
  create(4 * kMiB, "--image-feature layering");
  Connection connection(cluster.connect(), spec);
  const std::uint64_t generation = control().begin(false);
  auto opening = std::async(std::launch::async, [&] {
    return std::make_unique<Disk>(cluster, spec, DiskOptions{Role::kChild, generation});
  });

  ASSERT_TRUE(wait_until(60s, [&] { return !watchers_of(connection, control().info()).empty(); }));
  Disk(cluster, spec).close();  // Meanwhile the child, which is ahead, has read the header.

  cls::Encoder encoder;
  const std::uint64_t size = 16 * kMiB;
  encoder(size);
  ceph::bufferlist input;
  ceph::bufferlist output;
  input.append(encoder.take());
  ASSERT_EQ(
      connection.pool().exec(control().info().header_object(), "rbd", "set_size", input, output),
      0);
  control().seal(generation);
  EXPECT_EQ(read(*opening.get(), 15 * kMiB, 2), std::string(2, '\0'));
}

TEST_F(Edge, AResizeUnderAChildPreventsPromotionEvenWithoutALock) {
  create(8 * kMiB, "--image-feature layering");
  const std::uint64_t generation = control().super(false);
  ASSERT_EQ(write(*open(Role::kChild), 6 * kMiB, "child"), 0);
  rbd("resize --allow-shrink --size 4M {}");
  EXPECT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
}

TEST_F(Edge, ADiskClosesWhileASnapshotWaitsForIt) {
  create(kMiB);
  std::atomic<bool> asked = false;
  auto apply_a_log = [&] {
    asked = true;
    std::this_thread::sleep_for(1s);
    return true;
  };
  Disk disk(cluster, spec, {.snapshots = {apply_a_log, [] {}}});
  ASSERT_EQ(write(disk, 0, "kept"), 0);
  // It may be taken or refused.
  const auto snapshot = std::async(std::launch::async, [&] { rbd("snap create {}@s"); });
  ASSERT_TRUE(wait_until(1min, [&] { return asked.load(); }));
  disk.close();
  snapshot.wait();
  EXPECT_EQ(read(*open(), 0, 4), "kept");
}

/// Answers late, as a client at another site does.
class SlowWatcher : public librados::WatchCtx2 {
 public:
  SlowWatcher(librados::IoCtx& pool, std::string object) : pool_(pool), object_(std::move(object)) {
    check(pool_.watch2(object_, &watch_, this), "cannot watch {}", object_);
  }
  ~SlowWatcher() override {
    pool_.unwatch2(watch_);
    librados::Rados(pool_).watch_flush();
  }
  SlowWatcher(const SlowWatcher&) = delete;
  SlowWatcher& operator=(const SlowWatcher&) = delete;

  [[nodiscard]] int heard() const { return heard_; }

 private:
  void handle_notify(std::uint64_t id, std::uint64_t cookie, std::uint64_t /*notifier*/,
                     ceph::bufferlist& /*message*/) override {
    ++heard_;
    std::this_thread::sleep_for(50ms);
    ceph::bufferlist empty;
    pool_.notify_ack(object_, id, cookie, empty);
  }
  void handle_error(std::uint64_t /*cookie*/, int /*error*/) override {}

  librados::IoCtx& pool_;
  std::string object_;
  std::uint64_t watch_ = 0;
  std::atomic<int> heard_ = 0;
};

TEST_F(Edge, ADiskClosesWhileItRemovesASnapshotForAnotherClient) {
  create(kMiB);
  Connection connection(cluster.connect(), spec);
  for (int round = 0; round < 15; ++round) {
    librbd::Image stock;
    connection.open_image(stock, false);
    const auto disk = open();
    ASSERT_EQ(write(*disk, 0, "kept"), 0);
    ASSERT_EQ(stock.snap_create("s"), 0);
    Connection other(cluster.connect(), spec);
    const SlowWatcher slow(other.pool(), control().info().header_object());
    auto removal = std::async(std::launch::async, [&] { return stock.snap_remove("s"); });
    ASSERT_TRUE(wait_until(1min, [&] { return slow.heard() > 0; }, 1ms));
    std::this_thread::sleep_for(round * 2ms);  // So that each round closes at another moment.
    disk->close();
    const int result = removal.get();
    EXPECT_TRUE(result == 0 || result == -ENOENT) << result;
  }
  EXPECT_EQ(read(*open(), 0, 4), "kept");
}

TEST_F(Edge, AFullPoolCanBeFreedAlthoughItsImageIsUnfolded) {
  // A clone with objects of its own, objects that it inherits, and holes.
  std::string model(6 * kMiB, '\0');
  create(model.size(), "--object-size 256K");
  ASSERT_EQ(write(*open(), 0, model.replace(0, 4 * kMiB, 4 * kMiB, 'p').substr(0, 4 * kMiB)), 0);
  become_a_clone();
  ASSERT_EQ(write(*open(), 0, model.replace(0, kMiB, kMiB, 'o').substr(0, kMiB)), 0);
  rbd("snap create {}@large");
  rbd("snap create {}@kept");
  const std::string kept = model;
  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  ASSERT_NO_FATAL_FAILURE(random_io(*child, model, random, 10));
  {
    const FullCluster full(cluster);
    ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
    EXPECT_TRUE(fails_with(EIO, "Read-only", [&] { rbd("snap rm {}@large"); }));
    // The promoted child is stuck, so the operator deposes it, as the manual says.
    control().collapse(control().super(true), false);
    wait_for_fold();
    EXPECT_TRUE(leftovers().empty());
    rbd("snap rm {}@large");
  }
  EXPECT_EQ(write(*child, 0, "late"), -ESHUTDOWN);
  rbd("flatten {}");  // So that the snapshot depends on what was copied up for it.
  EXPECT_TRUE(same_bytes(exported(), model));
  EXPECT_TRUE(same_bytes(exported("@kept"), kept));
  rbd("object-map check --no-progress {}");
  EXPECT_EQ(rbd("info {}").find("invalid"), std::string::npos);
}

}  // namespace
}  // namespace specreds::test
