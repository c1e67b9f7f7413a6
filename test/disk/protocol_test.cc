// Who wins, who is refused, and what is left behind.
#include <fcntl.h>
#include <sys/file.h>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "cls_specreds/extent_map.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

class Protocol : public ImageTest {
 protected:
  void SetUp() override { create(64 * kMiB); }
};

TEST_F(Protocol, AWriteThatRacesAPromotionEndsInExactlyOneWinner) {
  std::array<int, 2> wins{};
  auto parent = open();
  // The head start moves against the last winner, so the rounds close in on a dead heat.
  auto head_start = 0us;
  for (int round = 0; round < 60 && (round < 10 || wins[0] < 2 || wins[1] < 2); ++round) {
    const std::string mine = fmt::format("parent{:02}", round);
    const std::string theirs = fmt::format("child {:02}", round);
    const std::uint64_t generation = control().super(false);
    auto child = open(Role::kChild);
    ASSERT_EQ(write(*child, 0, theirs), 0);
    parent->refresh();  // It has reconnected, so only its call to the tracker is left.

    auto written = std::async(std::launch::async, [&] {
      std::this_thread::sleep_for(-head_start);
      return write(*parent, 0, mine);
    });
    std::this_thread::sleep_for(head_start);
    const bool promoted = control().collapse(generation, true) == Outcome::kPromoted;
    ASSERT_EQ(written.get(), promoted ? -ESHUTDOWN : 0);
    ++wins[promoted ? 1 : 0];
    head_start += (promoted ? 100us : -100us) * (1 + round);
    if (promoted) parent = std::move(child);
    control().clean_up();
    wait_for_fold();
    ASSERT_EQ(read(*parent, 0, mine.size()), promoted ? theirs : mine);
  }
  EXPECT_GE(wins[0], 2) << "the parent should win some";
  EXPECT_GE(wins[1], 2) << "the child should win some";
}

TEST_F(Protocol, AChildThatOpensBeforeTheSealWaitsAndSeesEveryWrite) {
  auto open_early = [&](std::uint64_t generation) {
    Connection observer(cluster.connect(), spec);
    const auto watchers = watchers_of(observer, control().info());
    auto child = std::async(std::launch::async, [this, generation] {
      return std::make_unique<Disk>(cluster, spec,
                                    DiskOptions{.role = Role::kChild, .generation = generation});
    });
    EXPECT_TRUE(wait_until(
        60s, [&] { return watchers_of(observer, control().info()).size() > watchers.size(); }));
    return child;
  };
  const auto parent = open();
  ASSERT_EQ(write(*parent, 0, "early"), 0);

  std::uint64_t generation = control().begin(false);
  EXPECT_TRUE(fails_with(EINPROGRESS, "not complete", [&] { open(Role::kChild); }));
  auto aborted = open_early(generation);
  control().collapse(generation, false);
  EXPECT_TRUE(fails_with(ENOENT, "is not open", [&] { aborted.get(); }));

  generation = control().begin(false);
  auto opening = open_early(generation);
  // To an object that did not exist when the child opened the image.
  ASSERT_EQ(write(*parent, 32 * kMiB, "late"), 0);
  control().seal(generation);
  const auto child = opening.get();
  EXPECT_EQ(read(*child, 32 * kMiB, 4), "late");
  EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted);
}

TEST_F(Protocol, ABusyParentRidesThroughSupersWithNoError) {
  const auto parent = open();
  std::string model(2 * kMiB, '\0');
  std::jthread load([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) ASSERT_NO_FATAL_FAILURE(random_io(*parent, model, random, 10));
  });
  for (int round = 0; round < 4; ++round) {
    const std::uint64_t generation = control().super(false);
    ASSERT_TRUE(wait_until(60s, [&] { return control().state().speculation->dirty; }));
    ASSERT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
  }
  load.request_stop();
  load.join();
  EXPECT_TRUE(same_bytes(exported().substr(0, model.size()), model));
}

/// It never answers, like a client whose host has died.
struct DeadWatcher final : librados::WatchCtx2 {
  void handle_notify(std::uint64_t /*id*/, std::uint64_t /*cookie*/, std::uint64_t /*notifier*/,
                     ceph::bufferlist& /*message*/) override {}
  void handle_error(std::uint64_t /*cookie*/, int /*error*/) override {}
};

bool is_open_here(const std::string& address) {
  for (const auto& entry :
       std::filesystem::recursive_directory_iterator(state_directory() / "connections")) {
    std::string name = entry.path().stem();
    std::replace(name.begin(), name.end(), '_', '/');
    if (name == address)
      return flock(Descriptor::open(entry.path(), O_RDONLY).get(), LOCK_EX | LOCK_NB) != 0;
  }
  return false;
}

TEST_F(Protocol, ADeadWatcherDoesNotHoldUpAParentsReturnFromAFence) {
  DeadWatcher dead;
  Connection observer(cluster.connect(), spec);
  std::uint64_t watch = 0;
  ASSERT_EQ(observer.pool().watch2(control().info().header_object(), &watch, &dead), 0);
  const auto parent = open();
  // The old connection can close only once librbd has given up on the watcher. On a very slow
  // machine that may come first, so there are several tries.
  bool wrote_first = false;
  for (int round = 0; round < 5 && !wrote_first; ++round) {
    const std::string old = control().state().parent.client.address;
    const std::uint64_t generation = control().super(false);
    EXPECT_EQ(write(*parent, 0, "back"), 0);
    wrote_first = is_open_here(old);
    EXPECT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
  }
  EXPECT_TRUE(wrote_first);
  EXPECT_EQ(observer.pool().unwatch2(watch), 0);
  observer.rados().watch_flush();
}

TEST_F(Protocol, AGuessThatCameToNothingLeavesNoWatch) {
  Connection observer(cluster.connect(), spec);
  for (const bool tries_to_claim : {false, true}) {
    Disk guess(cluster, spec, {.role = Role::kChild, .is_unclaimed = true});
    ASSERT_EQ(watchers_of(observer, control().info()).size(), 1U);
    if (tries_to_claim) {
      const std::uint64_t generation = control().super(false);
      control().collapse(generation, false);
      EXPECT_TRUE(fails_with(ENOENT, "is not open", [&] { guess.claim(generation); }));
    }
    guess.close();
    EXPECT_TRUE(watchers_of(observer, control().info()).empty());
  }
}

TEST_F(Protocol, ADeposedParentCanNeitherWriteNorRead) {
  const auto parent = open();
  ASSERT_EQ(write(*parent, 0, "old"), 0);
  const std::uint64_t generation = control().super(false);
  ASSERT_EQ(write(*open(Role::kChild), 0, "new"), 0);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  EXPECT_EQ(write(*parent, 0, "bad"), -ESHUTDOWN);
  EXPECT_EQ(read(*parent, 0, 3), "error -108");
  EXPECT_EQ(parent->phase(), DiskPhase::kLost);
  wait_for_fold();
  EXPECT_EQ(exported().substr(0, 3), "new");
}

TEST_F(Protocol, APromotedChildStoresItsBacklogBeforeItFolds) {
  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  child->set_backlog(true);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  child->refresh();
  EXPECT_EQ(child->phase(), DiskPhase::kParent);
  ASSERT_EQ(write(*child, 0, "late"), 0);
  child->refresh();
  EXPECT_FALSE(child->is_writer());
  EXPECT_EQ(exported().substr(0, 4), std::string(4, 0));

  child->set_backlog(false);
  wait_for_fold();
  EXPECT_EQ(exported().substr(0, 4), "late");
}

TEST_F(Protocol, APromotedChildWithABacklogMeetsTheNextSuperAsAnyParentDoes) {
  for (const bool writes_first : {true, false}) {
    std::uint64_t generation = control().super(true);
    const auto first = open(Role::kChild);
    first->set_backlog(true);
    ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
    first->refresh();
    const std::string text = writes_first ? "one" : "two";
    ASSERT_EQ(write(*first, 0, text), 0);

    generation = control().super(false);
    const auto second = open(Role::kChild);
    EXPECT_EQ(read(*second, 0, 3), text);
    if (writes_first) {
      EXPECT_EQ(write(*first, 0, "new"), 0);
      EXPECT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
    } else {
      EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted);
      EXPECT_EQ(write(*first, 0, "bad"), -ESHUTDOWN);
    }
    wait_for_fold();
    EXPECT_EQ(exported().substr(0, 3), writes_first ? "new" : "two");
  }
}

TEST_F(Protocol, AFinalSuperDeposesTheParentAtOnce) {
  const auto parent = open();
  const std::uint64_t generation = control().super(true);
  EXPECT_EQ(write(*parent, 0, "bad"), -ESHUTDOWN);
  EXPECT_TRUE(fails_with(EBUSY, "final speculation", [&] { open(); }));
  EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted);
}

TEST_F(Protocol, ReadsAndEmptyFlushesLeaveItClean) {
  control().super(false);
  const auto parent = open();
  std::promise<int> flushed;
  parent->flush([&](int result) { flushed.set_value(result); });
  EXPECT_EQ(flushed.get_future().get(), 0);
  EXPECT_EQ(read(*parent, 0, 2), std::string(2, '\0'));
  EXPECT_FALSE(control().state().speculation->dirty);
  EXPECT_EQ(write(*parent, 0, "x"), 0);
  EXPECT_TRUE(control().state().speculation->dirty);
}

TEST_F(Protocol, OverlaysSitInTheirParentObjectsPlacementGroups) {
  spec.pool = "collocation";
  shell("ceph osd pool create collocation 8");
  create(64 * kMiB);
  auto touch_every_object = [&](Disk& disk) {
    for (std::uint64_t at = 0; at < 64 * kMiB; at += 4 * kMiB) ASSERT_EQ(write(disk, at, "x"), 0);
  };
  touch_every_object(*open());
  control().super(false);
  touch_every_object(*open(Role::kChild));

  // The OSDs' own word. A listing's cursor is the next object's stored identity,
  // POOL:HASH:NAMESPACE:KEY:NAME:SNAPSHOT, and the hash alone decides the placement group.
  Connection connection(cluster.connect(), spec);
  librados::IoCtx& pool = connection.pool();
  std::map<std::string, std::map<std::string, std::string>> hashes;  // By number, then by kind.
  for (auto cursor = pool.object_list_begin(); !pool.object_list_is_end(cursor);) {
    std::vector<librados::ObjectItem> items;
    const auto fields = split(cursor.to_str(), ":");
    ASSERT_GE(pool.object_list(cursor, pool.object_list_end(), 1, {}, &items, &cursor), 0);
    if (fields.size() < 4) continue;  // The start of a placement group.
    const auto name = split(fields[fields.size() - 2], ".");
    hashes[name.back()][name.front()] = fields[1];
  }
  // The first object of each placement group has no cursor of its own.
  int pairs = 0;
  for (auto& [number, by_kind] : hashes) {
    if (!by_kind.contains("rbd_data") || !by_kind.contains("specreds_overlay")) continue;
    EXPECT_EQ(by_kind["specreds_overlay"], by_kind["rbd_data"]) << number;
    ++pairs;
  }
  EXPECT_GE(pairs, 8);
  for (const auto& [name, locator] : leftovers()) {
    if (name.starts_with("specreds_index.")) continue;
    EXPECT_EQ(locator, control().info().data_prefix + name.substr(name.rfind('.')));
  }
  EXPECT_EQ(leftovers().size(), 16 + 1);
}

TEST_F(Protocol, ASuccessorFencesTheChildAndKeepsItsWrites) {
  const std::uint64_t generation = control().super(false);
  const auto first = open(Role::kChild);
  ASSERT_EQ(write(*first, 8 * kMiB, "first"), 0);
  const auto second = open(Role::kChild);
  EXPECT_EQ(read(*second, 8 * kMiB, 5), "first");
  EXPECT_EQ(write(*first, 8 * kMiB, "stale"), -ESHUTDOWN);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_EQ(exported().substr(8 * kMiB, 5), "first");
}

TEST_F(Protocol, AnObjectWithTooManyExtentsIsFilledIn) {
  std::string model(64 * kKiB, 'o');
  ASSERT_EQ(write(*open(), 0, model), 0);
  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  std::vector<std::future<int>> results;
  for (std::size_t i = 0; i < cls::kMaxExtents + 100; ++i) {
    model[3 * i] = 'n';
    results.push_back(start_write(*child, 3 * i, "n"));
  }
  for (auto& result : results) ASSERT_EQ(result.get(), 0);
  EXPECT_TRUE(same_bytes(read(*child, 0, model.size()), model));
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_TRUE(same_bytes(exported().substr(0, model.size()), model));
}

TEST_F(Protocol, ZeroesPastAnObjectsEndLeaveTheObjectMapValid) {
  ASSERT_EQ(write(*open(), 0, "short"), 0);
  shell("rbd snap create " + spec.str() + "@before");
  const std::uint64_t generation = control().super(false);
  open(Role::kChild)->write_zeroes(kMiB, 4 * kKiB, [](int result) { EXPECT_EQ(result, 0); });
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  wait_for_fold();
  EXPECT_EQ(shell("rbd object-map check --no-progress " + spec.str()), "");
}

TEST_F(Protocol, RangesPastTheEndAreRefused) {
  const auto parent = open();
  EXPECT_EQ(write(*parent, 64 * kMiB - 1, "xx"), -EINVAL);
  EXPECT_EQ(write(*parent, ~0ULL, "xx"), -EINVAL);
  EXPECT_EQ(write(*parent, 64 * kMiB, ""), 0);
  EXPECT_EQ(read(*parent, 64 * kMiB, 1), "error -22");
}

TEST_F(Protocol, ThereIsOneParentAndOneChild) {
  const auto parent = open();
  EXPECT_TRUE(fails_with(EBUSY, "already open", [&] { open(); }));
  EXPECT_TRUE(fails_with(ENOENT, "rbd super", [&] { open(Role::kChild); }));
  control().super(false);
  EXPECT_TRUE(fails_with(EBUSY, "already has a child", [&] { control().super(false); }));
  EXPECT_TRUE(fails_with(ENOENT, "generation 7", [&] { Disk(cluster, spec, {Role::kChild, 7}); }));
  EXPECT_EQ(write(*parent, 0, "still here"), 0);
}

TEST_F(Protocol, AParentThatAnOperatorBlocklistedStaysOut) {
  const auto parent = open();
  Connection connection(cluster.connect(), spec);
  fence(connection, control().state().parent.client.address);
  ASSERT_TRUE(wait_until(60s, [&] { return parent->phase() == DiskPhase::kLost; }));
  EXPECT_EQ(write(*parent, 0, "bad"), -ESHUTDOWN);
  EXPECT_EQ(write(*open(), 0, "next"), 0) << "its lock needs no manual removal";
}

TEST_F(Protocol, NoSnapshotCapturesHalfAFoldEvenIfNobodyIsFolding) {
  const std::string before = shell("rbd info " + spec.str());
  const std::uint64_t generation = control().super(false);
  ASSERT_EQ(write(*open(Role::kChild), 0, "new"), 0);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  EXPECT_TRUE(
      fails_with(EIO, "Read-only", [&] { shell("rbd snap create " + spec.str() + "@half"); }));
  EXPECT_NE(shell("rbd info " + spec.str()).find("operations"), std::string::npos);
  wait_for_fold();
  EXPECT_EQ(shell("rbd info " + spec.str()), before);
  shell("rbd snap create " + spec.str() + "@whole");
  EXPECT_EQ(exported("@whole").substr(0, 3), "new");
}

TEST_F(Protocol, AHandleFromBeforeThePromotionTakesNoSnapshotOfHalfAFold) {
  Connection connection(cluster.connect(), spec);
  librbd::Image backup_job;
  connection.open_image(backup_job, false);
  const std::uint64_t generation = control().super(false);
  const auto child = open(Role::kChild);
  const std::string data(64 * kMiB, 'n');
  ASSERT_EQ(write(*child, 0, data), 0);
  ASSERT_EQ(control().collapse(generation, true), Outcome::kPromoted);
  child->refresh();
  ASSERT_TRUE(wait_until(60s, [&] { return backup_job.snap_create("first") == 0; }));
  EXPECT_TRUE(same_bytes(exported("@first"), data));
}

TEST_F(Protocol, UnsupportedImagesAreRefusedByName) {
  auto expect_refusal = [&](const char* words) {
    EXPECT_TRUE(fails_with(EOPNOTSUPP, words, [&] { open(); }));
    EXPECT_TRUE(fails_with(EOPNOTSUPP, words, [&] { Superposition(cluster, spec).super(false); }));
  };
  shell("rbd config image set " + spec.str() + " rbd_cache true");
  expect_refusal("rbd_cache");
  shell("rbd config image set " + spec.str() + " rbd_cache false");
  shell("rbd image-meta set " + spec.str() + " note " + std::string(4000, 'x'));
  EXPECT_EQ(write(*open(), 0, "fine"), 0);
  shell("rbd feature enable " + spec.str() + " journaling");
  expect_refusal("journaling");
  shell("rbd feature disable " + spec.str() + " journaling");
  shell("rbd mirror pool enable rbd image");
  shell("rbd mirror image enable " + spec.str() + " snapshot");
  expect_refusal("mirroring");
  shell("rbd mirror image disable " + spec.str());
  shell("rbd mirror pool disable rbd");
  shell(fmt::format("rbd migration prepare {0} {0}-moved", spec.str()));
  spec.name += "-moved";
  expect_refusal("migration");
}

TEST_F(Protocol, AnUnsafeSettingOfThePoolCountsUnlessTheImageOverridesIt) {
  shell("ceph osd pool create cached 1");
  shell("rbd pool init cached");
  shell("rbd namespace create cached/inner");
  spec = {"cached", "inner", spec.name};
  create(kMiB);
  shell("rbd config pool set cached rbd_read_from_replica_policy balance");
  EXPECT_TRUE(fails_with(EOPNOTSUPP, "balance in its pool's", [&] { open(); }));
  shell("rbd config image set " + spec.str() + " rbd_read_from_replica_policy default");
  EXPECT_EQ(write(*open(), 0, "fine"), 0);
}

class StockClient : public ImageTest, public testing::WithParamInterface<const char*> {
 protected:
  void SetUp() override {
    create(16 * kMiB, GetParam());
    connection = std::make_unique<Connection>(cluster.connect(), spec);
    connection->open_image(image, false);
  }
  ssize_t stock_write() {
    ceph::bufferlist data;
    data.append("stock");
    return image.write(0, data.length(), data);
  }

  std::unique_ptr<Connection> connection;
  librbd::Image image;
};

TEST_P(StockClient, IsNotFencedUnlessTheSuperIsFinal) {
  ASSERT_EQ(stock_write(), 5);
  EXPECT_TRUE(fails_with(EBUSY, "stock RBD client", [&] { control().super(false); }));
  EXPECT_FALSE(control().state().speculation);
  ASSERT_EQ(stock_write(), 5);
  const std::uint64_t generation = control().super(true);
  EXPECT_EQ(read(*open(Role::kChild), 0, 5), "stock");
  EXPECT_EQ(stock_write(), -ESHUTDOWN);
  EXPECT_EQ(control().collapse(generation, true), Outcome::kPromoted);
}

INSTANTIATE_TEST_SUITE_P(Images, StockClient, testing::Values("", "--image-feature layering"));

TEST_F(Protocol, AStockWriteThatHasComeAndGonePreventsPromotion) {
  // The lock is free both before and after, and has been held before.
  const std::string stock_write = "/usr/bin/rbd bench --io-type write --io-total 4K " + spec.str();
  shell(stock_write);
  const std::uint64_t generation = control().super(false);
  shell(stock_write);
  EXPECT_EQ(control().collapse(generation, true), Outcome::kDiscarded);
}

}  // namespace
}  // namespace specreds::test
