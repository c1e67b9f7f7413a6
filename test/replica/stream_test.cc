// When each mode completes a write and releases a reply.
#include "replica/stream.h"

#include <gtest/gtest.h>

namespace specreds::replica {
namespace {

constexpr std::uint64_t kImageBytes = 1U << 30;

class StreamRules : public testing::Test {
 protected:
  void open(CommitMode mode, std::size_t members = 0, bool speculative = false) {
    const auto protection = is_remote(mode) ? Protection::kProtected : Protection::kAlone;
    stream.emplace(Stream::Setup{.mode = mode,
                                 .other_members = members,
                                 .speculative = speculative,
                                 .protection = protection,
                                 .clock = [this] { return time; }});
  }
  void write(std::uint64_t offset = 0, unsigned length = 4096) {
    Write one{offset, length};
    one.data.append(std::string(length, 'w'));
    stream->accept(std::move(one), [this](int result) { ++(result == 0 ? completed : failed); });
  }
  void reply() {
    stream->when_safe([this] { ++released; });
  }
  Position log() {
    for (auto now = stream->progress(); now.batched < now.accepted; now = stream->progress()) {
      stream->cut(now.accepted, kImageBytes, {});
    }
    stream->on_logged(stream->progress().head);
    return stream->progress().head;
  }
  void ship(Clock::duration ago = {}) { stream->on_shipped(stream->progress().logged, time - ago); }

  Clock::time_point time = Clock::time_point() + 1000h;
  std::optional<Stream> stream;
  int completed = 0;
  int failed = 0;
  int released = 0;
};

TEST_F(StreamRules, EachModeWaitsForItsOwnStep) {
  struct Case {
    CommitMode mode;
    int completes_after;
    int releases_after;
  };
  for (const auto& [mode, completes_after, releases_after] :
       {Case{CommitMode::kLocalPipelined, 0, 1}, Case{CommitMode::kRemotePipelined, 0, 2},
        Case{CommitMode::kRemoteSync, 2, 2}, Case{CommitMode::kRemoteAsync, 1, 1}}) {
    open(mode);
    completed = released = 0;
    write();
    reply();
    for (int step = 0; step < 3; ++step) {
      if (step == 1) log();
      if (step == 2) ship();
      EXPECT_EQ(completed, step >= completes_after) << name_of(mode) << " at step " << step;
      EXPECT_EQ(released, step >= releases_after) << name_of(mode) << " at step " << step;
    }
  }
}

TEST_F(StreamRules, AReplyDoesNotWaitForLaterWrites) {
  open(CommitMode::kLocalPipelined);
  write();
  reply();
  const Mark first = stream->progress().accepted;
  write();
  reply();
  stream->cut(first, kImageBytes, {});
  stream->on_logged(stream->progress().head);
  EXPECT_EQ(released, 1);
}

TEST_F(StreamRules, ABatchHasEachByteOnce) {
  open(CommitMode::kLocalPipelined);
  for (int i = 0; i < 100; ++i) write(i * 10UL, 2000);
  EXPECT_EQ(log(), 4096U);
  write(500, 1);
  stream->on_applied(4096);
  EXPECT_EQ(stream->unapplied(0, kImageBytes).size(), 1U);
}

TEST_F(StreamRules, EvenAReadNeedsTheOtherSitesLease) {
  open(CommitMode::kRemotePipelined);
  reply();
  ship(kSiteLease);
  EXPECT_EQ(released, 0);
  ship();
  EXPECT_EQ(released, 1);
}

TEST_F(StreamRules, WritesRunAheadByWhatTheLinkCarriesInHalfASecond) {
  open(CommitMode::kRemotePipelined);
  auto ahead = [&] { return stream->progress().accepted - stream->progress().shipped_mark; };
  auto round_trips = [&](int count, Clock::duration each) {
    for (int i = 0; i < count; ++i) {
      const Position head = log();
      time += each;
      ship();
      stream->on_applied(head);
    }
  };
  for (std::uint64_t i = 0; i < 150; ++i) write(i * kMaxWriteBytes, kMaxWriteBytes);
  EXPECT_LT(ahead(), 2 * kLeastWindowBytes);
  round_trips(8, 10ms);
  EXPECT_GE(ahead(), kWindowBytes);
  EXPECT_LE(ahead(), kWindowBytes + 2 * kMaxWriteBytes);

  // The link narrows to one batch a second.
  for (int second = 0; second < 20; ++second) {
    const Position head = log();
    const auto batch = stream->batches(stream->progress().shipped, head, 1).at(0);
    stream->on_shipped(batch->end(), time += 1s);
  }
  EXPECT_LT(ahead(), 3 * kMaxWriteBytes);
}

TEST_F(StreamRules, ASmallWriteOvertakesABulkLoadUnlessTheyOverlap) {
  open(CommitMode::kRemoteSync);
  for (std::uint64_t i = 0; i < 50; ++i) write(i * kMaxWriteBytes, kMaxWriteBytes);
  auto small_write = [&](std::uint64_t offset, int& completed_before) {
    Write one{offset, 1};
    one.data.append('s');
    stream->accept(std::move(one), [&](int) { completed_before = completed; });
  };
  int before_apart = -1;
  int before_overlapping = -1;
  small_write(kImageBytes - 1, before_apart);
  small_write(40 * kMaxWriteBytes, before_overlapping);
  while (completed < 50) {
    log();
    time += 1s;
    ship();
  }
  EXPECT_GE(before_apart, 0);
  EXPECT_LE(before_apart, 2);
  EXPECT_GE(before_overlapping, 40);
}

TEST_F(StreamRules, ACommitsWritesDoNotWaitForAFullWindowButAFloodOfThemDoes) {
  open(CommitMode::kRemotePipelined);
  for (std::uint64_t i = 1; i <= 50; ++i) write(i * kMaxWriteBytes, kMaxWriteBytes);
  const int before = completed;
  for (int i = 0; i < 3; ++i) write(0, 4096);
  EXPECT_EQ(completed, before + 3);
  for (int i = 0; i < 1000; ++i) write(0, 4096);
  EXPECT_LT(completed, before + 300);
}

TEST_F(StreamRules, APacketToAMemberNeedsOnlyTheLease) {
  open(CommitMode::kRemotePipelined, 1);
  write();
  stream->when_active([this] { ++released; });
  EXPECT_EQ(released, 0);
  ship();
  EXPECT_EQ(released, 1);
  time += kSiteLease;
  stream->when_active([this] { ++released; });
  EXPECT_EQ(released, 1);
}

TEST_F(StreamRules, ItIsProtectedOnlyOnceTheReplicaCanBePromoted) {
  open(CommitMode::kRemotePipelined, 1);
  ship();
  for (const auto known : {ReplicaIs::kUnknown, ReplicaIs::kCopying, ReplicaIs::kAwaitingGroup}) {
    stream->set_replica(known);
    EXPECT_NE(stream->replication(time).state, "protected");
  }
  stream->set_replica(ReplicaIs::kPromotable);
  EXPECT_EQ(stream->replication(time).state, "protected");
}

TEST_F(StreamRules, ALostStreamReleasesNothing) {
  open(CommitMode::kRemoteSync);
  write();
  reply();
  log();
  stream->lose();
  ship();
  reply();
  write();
  EXPECT_EQ(std::tuple(completed, failed, released), std::tuple(0, 2, 0));
}

TEST_F(StreamRules, ItCarriesOnOnlyIfToldTo) {
  open(CommitMode::kRemotePipelined);
  write();
  reply();
  log();
  stream->review(time + 24h, std::nullopt);
  stream->review(time, 1h);
  EXPECT_EQ(released, 0);
  EXPECT_EQ(stream->replication(time).state, "waiting");
  stream->review(time + 2h, 1h);
  EXPECT_EQ(released, 1);
  EXPECT_EQ(stream->replication(time).state, "unprotected");
}

TEST_F(StreamRules, ItIsProtectedAgainOnlyOnceTheReplicaHasWhatRepliesShowedMeanwhile) {
  open(CommitMode::kRemotePipelined);
  stream->set_replica(ReplicaIs::kPromotable);
  auto write_and_reply = [&] {
    write();
    reply();
    return log();
  };
  auto hear_of = [&](Position position) {
    stream->on_shipped(position, time);
    stream->seek_protection();
    return stream->replication(time).state;
  };
  stream->review(time += 2s, 1s);
  const Position first = write_and_reply();
  const Position second = write_and_reply();
  EXPECT_EQ(hear_of(first), "unprotected");
  write_and_reply();
  EXPECT_EQ(released, 2);
  // The link is lost again, and it was never protected in between.
  stream->review(time += 3s, 1min);
  EXPECT_EQ(released, 3);
  EXPECT_EQ(hear_of(second), "unprotected");
  EXPECT_EQ(hear_of(stream->progress().logged), "protected");
}

TEST_F(StreamRules, RemoteAsyncHasLittlePatienceWhateverItIsTold) {
  open(CommitMode::kRemoteAsync);
  stream->review(time + 1min, 1h);
  EXPECT_EQ(stream->replication(time).state, "unprotected");
}

TEST_F(StreamRules, TheBacklogIsKeptForTheReplicaUntilTheLogFills) {
  open(CommitMode::kRemoteAsync);
  for (int i = 0; i < 50; ++i) {
    EXPECT_TRUE(stream->follow(0)) << i;
    write(0, kMaxWriteBytes);
    stream->on_applied(log());
    if (i < 40 || i == 49) stream->review(time + 1h, std::nullopt);
  }
  EXPECT_FALSE(stream->follow(0));
  EXPECT_EQ(stream->progress().tail, stream->progress().head);
}

TEST_F(StreamRules, AChildIsSilentAndKeepsWithinItsMemory) {
  open(CommitMode::kRemoteSync, 0, true);
  reply();
  for (int i = 0; i < 127; ++i) write(0, kMaxWriteBytes);
  EXPECT_FALSE(stream->progress().overfull);
  write(0, kMaxWriteBytes);
  EXPECT_TRUE(stream->progress().overfull);
  EXPECT_EQ(std::pair(completed, released), std::pair(127, 0));
  stream->promote(time);
  log();
  EXPECT_FALSE(stream->progress().settled);
  ship();
  EXPECT_TRUE(stream->progress().settled);
}

TEST_F(StreamRules, AMembersReplyWaitsForTheOthersWrites) {
  open(CommitMode::kRemotePipelined, 2);
  write();
  EXPECT_EQ(completed, 0);
  log();
  EXPECT_EQ(completed, 1);
  reply();
  const auto first = stream->unstamped_replies().value();
  reply();
  ship();
  stream->stamp(first, {4096, 8192});
  stream->on_member_shipped(0, 8192);
  stream->on_member_shipped(1, 4096);
  EXPECT_EQ(released, 0);
  EXPECT_FALSE(stream->awaits_member(0));
  EXPECT_TRUE(stream->awaits_member(1));
  stream->on_member_shipped(1, 8192);
  EXPECT_EQ(released, 1) << "the second came after the heads were read";
}

TEST_F(StreamRules, ACopyLeavesOutWhatWasWrittenAroundItsRead) {
  open(CommitMode::kRemoteAsync);
  write(100, 10);
  const auto ticket = stream->begin_copy(0, 1000);
  write(500, 600);
  const Position start = log();
  stream->on_applied(start);
  stream->end_copy(ticket, {Write{0, 1000}});
  const auto batch = stream->batches(start, log(), kLogBytes).at(0);
  std::vector<std::pair<std::uint64_t, std::uint64_t>> copied;
  for (const Write& one : batch->writes) copied.emplace_back(one.offset, one.end());
  EXPECT_EQ(copied, (decltype(copied){{0, 100}, {110, 500}}));
  EXPECT_TRUE(stream->unapplied(0, 2000).empty());
}

}  // namespace
}  // namespace specreds::replica
