// When each mode completes a write and releases a reply.
#include "commit/stream.h"

#include <gtest/gtest.h>

namespace specreds::commit {
namespace {

constexpr std::uint64_t kImageBytes = 1U << 30;

class StreamRules : public testing::Test {
 protected:
  void open(CommitMode mode, std::size_t members = 0, bool speculative = false) {
    const auto protection = is_remote(mode) ? Protection::kProtected : Protection::kAlone;
    stream.emplace(Stream::Setup{mode, members, speculative, protection});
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
  void ship(Clock::duration ago = {}) {
    stream->on_shipped(stream->progress().logged, Clock::now() - ago);
  }
  /// A lease that no slow test outlasts.
  void ship_with_lease() { ship(-1h); }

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
      if (step == 2) ship_with_lease();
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
  ship_with_lease();
  EXPECT_EQ(released, 1);
}

TEST_F(StreamRules, WritesRunOnlyAWindowAhead) {
  open(CommitMode::kRemotePipelined);
  for (int i = 0; i < 20; ++i) write(0, kMaxWriteBytes);
  log();
  EXPECT_EQ(completed, 15);
  ship();
  EXPECT_EQ(completed, 20);
}

TEST_F(StreamRules, ALostStreamReleasesNothing) {
  open(CommitMode::kRemoteSync);
  write();
  reply();
  log();
  stream->lose();
  ship_with_lease();
  reply();
  write();
  EXPECT_EQ(std::tuple(completed, failed, released), std::tuple(0, 2, 0));
}

TEST_F(StreamRules, ItCarriesOnOnlyIfToldTo) {
  open(CommitMode::kRemotePipelined);
  write();
  reply();
  log();
  stream->review(Clock::now() + 24h, std::nullopt);
  stream->review(Clock::now(), 1h);
  EXPECT_EQ(released, 0);
  EXPECT_EQ(stream->replication(Clock::now()).state, "waiting");
  stream->review(Clock::now() + 2h, 1h);
  EXPECT_EQ(released, 1);
  EXPECT_EQ(stream->replication(Clock::now()).state, "unprotected");
}

TEST_F(StreamRules, RemoteAsyncHasLittlePatienceWhateverItIsTold) {
  open(CommitMode::kRemoteAsync);
  stream->review(Clock::now() + 1min, 1h);
  EXPECT_EQ(stream->replication(Clock::now()).state, "unprotected");
}

TEST_F(StreamRules, TheBacklogIsKeptForTheReplicaUntilTheLogFills) {
  open(CommitMode::kRemoteAsync);
  for (int i = 0; i < 50; ++i) {
    EXPECT_TRUE(stream->follow(0)) << i;
    write(0, kMaxWriteBytes);
    stream->on_applied(log());
    if (i < 40 || i == 49) stream->review(Clock::now() + 1h, std::nullopt);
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
  stream->promote(Clock::now());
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
  ship_with_lease();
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
  stream->begin_copy(0, 1000);
  write(500, 600);
  const Position start = log();
  stream->on_applied(start);
  stream->end_copy({Write{0, 1000}});
  const auto batch = stream->batches(start, log(), kLogBytes).at(0);
  std::vector<std::pair<std::uint64_t, std::uint64_t>> copied;
  for (const Write& one : batch->writes) copied.emplace_back(one.offset, one.end());
  EXPECT_EQ(copied, (decltype(copied){{0, 100}, {110, 500}}));
  EXPECT_TRUE(stream->unapplied(0, 2000).empty());
}

}  // namespace
}  // namespace specreds::commit
