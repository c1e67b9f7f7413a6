// The class's transactions as stock operations. BothWays needs OSDs that have the class, and takes
// a Ceph user who may not call it as the other kind of client.
#include <set>
#include <thread>

#include "ceph/rbd_class.h"
#include "disk/store/orphans.h"
#include "disk/store/overlay_store.h"
#include "disk/store/stock_transaction.h"
#include "disk/store/tracker.h"
#include "test/support/image_test.h"

namespace specreds::test {
namespace {

class StockOperations : public ImageTest {
 protected:
  void SetUp() override {
    create(64 * kMiB);
    info = control().info();
    connection = std::make_unique<Connection>(without_class.connect(), spec);
  }

  ObjectCopy header_of(const ImageInfo& image) {
    ObjectCopy copy;
    check(copy_header(connection->pool(), image.header_object(), copy), "cannot copy the header");
    return copy;
  }

  /// Decides to promote a child that has written, and sends that after `meanwhile`.
  int promote_after(const std::function<void()>& meanwhile) {
    const std::uint64_t generation = control().super(false);
    EXPECT_EQ(write(*open(Role::kChild), 0, "child"), 0);
    const ObjectCopy copy = header_of(info);
    StockTransaction header(copy);
    EXPECT_EQ(cls::update_record(header,
                                 [&](cls::Header& loaded) {
                                   return apply(loaded, cls::Collapse{{}, generation, true});
                                 }),
              1);
    meanwhile();
    return connection->pool().operate(info.header_object(), &header.operation());
  }

  const Cluster without_class{{"--id", "no-class"}, Cluster::kNoTimeout};
  ImageInfo info;
  std::unique_ptr<Connection> connection;
};

TEST_F(StockOperations, APromotionLandsIfNothingHasChanged) {
  EXPECT_GE(promote_after([] {}), 0);
  EXPECT_EQ(control().state().last_promoted, 1);
  EXPECT_TRUE(fails_with(EIO, "Read-only", [&] { shell("rbd snap create " + spec.str() + "@s"); }));
}

TEST_F(StockOperations, AParentsWriteStopsAPromotion) {
  // The records differ only after a zero byte, at which a comparison of C strings would end.
  EXPECT_EQ(promote_after([&] {
              EXPECT_EQ(Tracker(*connection, info)
                            .send(cls::AttachParent{{}, {1, "address"}, true, cls::Parent{}}),
                        1);
            }),
            -ECANCELED);
  EXPECT_EQ(control().collapse(1, true), Outcome::kDiscarded);
}

TEST_F(StockOperations, AStockClientThatCameAndWentStopsAPromotion) {
  EXPECT_EQ(promote_after(
                [&] { shell("/usr/bin/rbd bench --io-type write --io-total 4K " + spec.str()); }),
            -ECANCELED);
  EXPECT_EQ(control().collapse(1, true), Outcome::kDiscarded);
}

TEST_F(StockOperations, AResizeWithoutALockStopsAPromotion) {
  shell("rbd feature disable " + spec.str() + " fast-diff object-map exclusive-lock");
  EXPECT_EQ(promote_after([&] { shell("/usr/bin/rbd resize --no-progress -s 1G " + spec.str()); }),
            -ECANCELED);
  EXPECT_EQ(control().collapse(1, true), Outcome::kDiscarded);
}

TEST_F(StockOperations, AnotherOperationFeatureIsKept) {
  constexpr std::uint64_t kCloneParent = RBD_OPERATION_FEATURE_CLONE_PARENT;
  EXPECT_EQ(promote_after([&] {
              ceph::bufferlist input = rbd_class::arguments(kCloneParent, kCloneParent);
              ceph::bufferlist output;
              EXPECT_EQ(connection->pool().exec(info.header_object(), "rbd", "op_features_set",
                                                input, output),
                        0);
            }),
            -ECANCELED);
  EXPECT_EQ(Tracker(*connection, info).send(cls::Collapse{{}, 1, true}), 1);
  std::uint64_t features = 0;
  rbd_class::unpack(header_of(info).keys.at(cls::kOperationFeaturesKey), features);
  EXPECT_EQ(features, kCloneParent | 1ULL << 62);
}

TEST_F(StockOperations, ALateRequestDoesNotBringBackARemovedImage) {
  EXPECT_EQ(promote_after([&] { EXPECT_EQ(connection->pool().remove(info.header_object()), 0); }),
            -ENOENT);
  EXPECT_EQ(Tracker(*connection, info).send(cls::Begin{{}, 1}), -ENOENT);
  EXPECT_EQ(connection->pool().stat(info.header_object(), nullptr, nullptr), -ENOENT);
  remove_orphans(connection->rados(), spec.pool, "");
}

TEST_F(StockOperations, WhatCannotBeReadIsNeitherStoredNorOverwritten) {
  Tracker tracker(*connection, info);
  const cls::AttachParent too_long{{}, {1, std::string(2000, 'a')}, true, cls::Parent{}};
  EXPECT_TRUE(fails_with(EINVAL, "", [&] { (void)tracker.send(too_long); }));
  EXPECT_EQ(tracker.get(), cls::Record{});

  for (const auto& [stored, code, words] :
       {std::tuple{"\x02later", EPROTONOSUPPORT, "upgrade this machine"},
        {"\x01short", EBADMSG, "damaged"}}) {
    ceph::bufferlist bytes;
    bytes.append(stored);
    ASSERT_EQ(connection->pool().setxattr(info.header_object(), cls::kRecordXattr, bytes), 0);
    EXPECT_TRUE(fails_with(code, words, [&] { tracker.get(); }));
    EXPECT_TRUE(fails_with(code, words, [&] { (void)tracker.send(cls::Begin{{}, 1}); }));
    EXPECT_EQ(header_of(info).xattrs.at(cls::kRecordXattr).to_str(), stored);
  }
}

TEST_F(StockOperations, AnOverlaysMapListsExactlyTheWritesThatSucceeded) {
  Sequencer sequencer;
  OverlayStore store(*connection, info, sequencer);
  const OverlayId id{1, 0};
  // All at once, each believing that there is no overlay yet.
  auto write_all = [&](const std::vector<std::vector<cls::Extent>>& writes) {
    std::vector<std::promise<int>> promises(writes.size());
    sequencer.call([&] {
      for (std::size_t i = 0; i < writes.size(); ++i) {
        ceph::bufferlist data;
        for (const cls::Extent& extent : writes[i]) data.append_zero(extent.length);
        store.write(id, {}, writes[i], data,
                    [&promises, i](int result) { promises[i].set_value(result); });
      }
    });
    std::vector<bool> succeeded;
    succeeded.reserve(promises.size());
    for (auto& promise : promises) succeeded.push_back(promise.get_future().get() == 0);
    sequencer.call([] {});
    return succeeded;
  };
  // The class is refused on the way.
  EXPECT_EQ(write_all({{{0, 1}}, {{10, 1}}}), std::vector({true, true}));
  EXPECT_FALSE(connection->uses_class());
  EXPECT_EQ(write_all({{{20, 1}}, {{30, 1}}}), std::vector({true, true}));

  // More than osd_max_write_size fails, and the next one was sent expecting its extents.
  const std::vector<cls::Extent> refused(3, {kMiB, 31 * kMiB});
  std::vector<std::promise<int>> results(2);
  cls::ExtentMap expected;
  for (const std::uint32_t offset : {0, 10, 20, 30}) expected.assign({offset, 1});
  sequencer.call([&] {
    ceph::bufferlist large;
    ceph::bufferlist small;
    large.append_zero(93 * kMiB);
    small.append("x");
    store.write(id, expected, refused, large, [&](int result) { results[0].set_value(result); });
    store.write(id, expected, {{40, 1}}, small, [&](int result) { results[1].set_value(result); });
  });
  EXPECT_LT(results[0].get_future().get(), 0);
  EXPECT_EQ(results[1].get_future().get(), 0);
  expected.assign({40, 1});

  cls::ExtentMap stored;
  std::promise<int> loaded;
  sequencer.call([&] { store.load(id, stored, [&](int result) { loaded.set_value(result); }); });
  EXPECT_EQ(loaded.get_future().get(), 0);
  EXPECT_EQ(stored, expected);
  sequencer.call([] {});
}

class BothWays : public StockOperations {};

TEST_F(BothWays, RandomRequestsGetTheSameAnswersAndLeaveTheSameBytes) {
  const ImageSpec twin{spec.pool, "", spec.name + "-twin"};
  shell("rbd create --size 64M " + twin.str());
  Connection with_class(Cluster({}, Cluster::kControlTimeout).connect(), twin);
  const ImageInfo twin_info = describe(with_class);
  Tracker by_class(with_class, twin_info);
  Tracker by_stock(*connection, info);

  std::set<std::string> accepted;
  auto send = [&]<class Request>(const Request& request) {
    const int answer = by_class.send(request);
    EXPECT_EQ(by_stock.send(request), answer) << Request::kMethod;
    if (answer >= 0) accepted.insert(Request::kMethod);
  };
  auto coin = [&] { return random() % 2 == 0; };
  bool was_unfolded = false;
  for (int step = 0; (step < 400 || accepted.size() < 10 || !was_unfolded) && !HasFailure();
       ++step) {
    ASSERT_LT(step, 20000);
    const cls::Record record = by_class.get();
    ASSERT_EQ(by_stock.get(), record);
    was_unfolded |= !record.unfolded.empty();
    const std::uint64_t last = std::max<std::uint64_t>(record.last_generation, 1);
    const cls::Speculation open = record.speculation.value_or(cls::Speculation{});
    const cls::Client client{1 + random() % 2, coin() ? "a" : "b"};
    const std::vector<std::function<void()>> steps{
        [&] { send(cls::Begin{{}, record.last_generation + 1, 64 * kMiB, random() % 8 == 0}); },
        [&] {
          send(cls::Seal{
              {}, last, open.dirty ? std::nullopt : std::optional(by_class.lock_bytes())});
        },
        [&] { send(cls::AttachParent{{}, client, coin(), record.parent}); },
        [&] { send(cls::ReleaseParent{{}, client.session}); },
        [&] { send(cls::EvictChild{{}, last, client.address}); },
        [&] {
          send(cls::AttachChild{{}, last, client, open.child.address, open.generation.overlays});
        },
        [&] { send(cls::ReleaseChild{{}, last, client.session, coin()}); },
        [&] { send(cls::Collapse{{}, last, random() % 4 != 0}); },
        [&] { send(cls::ReportFold{{}, client.session, {1, 2}, coin() ? last : 0}); },
        [&] { send(cls::ForgetDiscarded{{}, 1 + random() % last}); },
        [&] {
          ceph::bufferlist lock;
          lock.append(client.address);
          for (const ImageInfo& image : {info, twin_info})
            EXPECT_EQ(connection->pool().setxattr(image.header_object(), cls::kLockXattr, lock), 0);
        },
    };
    steps[random() % steps.size()]();
    const ObjectCopy ours = header_of(info);
    const ObjectCopy theirs = header_of(twin_info);
    ASSERT_TRUE(ours.xattrs == theirs.xattrs && ours.keys == theirs.keys) << "at step " << step;
  }
  EXPECT_TRUE(with_class.uses_class());
  EXPECT_FALSE(connection->uses_class());
}

TEST_F(BothWays, OfClientsThatRaceToReplaceOneParentOnlyOneWins) {
  std::mutex mutex;
  std::multiset<std::uint64_t> replaced;
  auto race = [&](const Cluster& kind, std::uint64_t session) {
    Connection own(kind.connect(), spec);
    Tracker tracker(own, info);
    for (int wins = 0; wins < 15; ++session) {
      const cls::Parent parent = tracker.get().parent;
      if (tracker.send(cls::AttachParent{{}, {session, "address"}, true, parent}) < 0) continue;
      ++wins;
      const std::lock_guard lock(mutex);
      replaced.insert(parent.client.session);
    }
  };
  {
    std::vector<std::jthread> racers;
    for (std::uint64_t i = 1; i <= 6; ++i)
      racers.emplace_back(race, i <= 2 ? cluster : without_class, i << 32);
  }
  EXPECT_EQ(std::set(replaced.begin(), replaced.end()).size(), 6 * 15);
}

TEST_F(BothWays, ChildrenOfBothKindsTakeTurnsOnOneGeneration) {
  std::string model(8 * kMiB, '\0');
  shell("rbd resize --allow-shrink --no-progress --size 8M " + spec.str());
  for (const bool stock_first : {true, false}) {
    Superposition first(stock_first ? without_class : cluster, spec);
    Superposition second(stock_first ? cluster : without_class, spec);
    const std::uint64_t generation = first.super(false);
    for (int turn = 0; turn < 4; ++turn) {
      Disk child((turn % 2 == 0) == stock_first ? without_class : cluster, spec, {Role::kChild});
      random_io(child, model, random, 3);
    }
    ASSERT_EQ(second.collapse(generation, true), Outcome::kPromoted);
    second.finish_fold(generation, stock_first ? without_class : cluster, [](const auto&) {});
    ASSERT_TRUE(same_bytes(exported(), model));
  }
  EXPECT_TRUE(leftovers().empty());
}

}  // namespace
}  // namespace specreds::test
