// The log's bytes, and the pieces that need no stream.
#include "replica/batch.h"

#include <gtest/gtest.h>

#include <random>

#include "base/error.h"
#include "commit/gate.h"
#include "replica/log_state.h"
#include "replica/write_set.h"
#include "test/support/golden.h"

namespace specreds::commit {
namespace {

using namespace replica;  // NOLINT(google-build-using-namespace)

ceph::bufferlist buffer_of(const std::string& text) {
  ceph::bufferlist bytes;
  bytes.append(text);
  return bytes;
}

Batch example() {
  Batch batch{8192, 1 << 20, {{"rbd/b", 4096}}, {{512, 3, buffer_of("abc")}, {7, 9, {}, true}}};
  batch.encode();
  return batch;
}

int error_of(Position start, const std::string& bytes) {
  try {
    decode_batches(start, buffer_of(bytes));
    return 0;
  } catch (const Error& error) {
    return error.code();
  }
}

constexpr std::size_t kExampleBytes = 89;

TEST(Format, Batch) {
  const std::string bytes = example().bytes.to_str();
  EXPECT_EQ(bytes.substr(0, kExampleBytes),
            test::from_hex("4e000000 558bfe9b 01 0020000000000000 0000100000000000"
                           "01000000 05000000 7262642f62 0010000000000000"
                           "02000000 0002000000000000 0300000000000000 01 00"
                           "0700000000000000 0900000000000000 00 01 616263"));
  EXPECT_EQ(bytes.substr(kExampleBytes), std::string(4096 - kExampleBytes, '\0'));
  Batch read = decode_batches(8192, buffer_of(bytes)).at(0);
  EXPECT_EQ(read.after, example().after);
  read.encode();
  EXPECT_EQ(read.bytes.to_str(), bytes);
}

TEST(Format, ADamagedBatchIsRefused) {
  const std::string bytes = example().bytes.to_str();
  for (std::size_t i = 0; i < kExampleBytes; ++i) {
    std::string damaged = bytes;
    damaged[i] ^= 2;
    EXPECT_EQ(error_of(8192, damaged), i == 8 ? EPROTONOSUPPORT : EBADMSG) << "byte " << i;
  }
  EXPECT_EQ(error_of(8192, bytes.substr(0, 4095)), EBADMSG);
  EXPECT_EQ(error_of(8192 + kLogBytes, bytes), EBADMSG);
}

TEST(Format, LogState) {
  const std::string text = R"({"version":1,"pair":18446744073709551615,"term":2,"role":"standby",)"
                           R"("epoch":3,"stream":4,"protection":"exposed","whole_from":4096,)"
                           R"("copy":5})";
  const LogState state{~0ULL, 2, SiteRole::kStandby, 3, 4, Protection::kExposed, 4096, 5};
  EXPECT_EQ(state.encode(), text);
  EXPECT_EQ(LogState::decode(text, "i"), state);
  for (const char* bad : {R"({"version":2})", R"({"version":1})", ""}) {
    EXPECT_THROW(LogState::decode(bad, "i"), Error) << bad;
  }
}

TEST(WriteSet, HasTheLastWriteOfEveryByteThatIsNotForgotten) {
  std::mt19937_64 random(1);
  auto paint = [](std::string& bytes, const Write& write) {
    bytes.replace(write.offset, write.length,
                  write.data.length() > 0 ? write.data.to_str() : std::string(write.length, '0'));
  };
  WriteSet set;
  std::deque<Write> kept;
  for (Mark mark = 1; mark < 2000; ++mark) {
    Write write{random() % 200, 1 + random() % 56, {}, false, mark};
    while (mark % 5 != 0 && write.data.length() < write.length) {
      write.data.append(static_cast<char>('a' + random() % 26));
    }
    set.add(kept.emplace_back(write));
    for (; !kept.empty() && random() % 2 == 0; kept.pop_front()) {
      set.forget(kept.front().offset, kept.front().end(), kept.front().mark);
    }

    std::string expected(256, '-');
    std::string joined = expected;
    std::string middle = expected;
    for (const Write& one : kept) paint(expected, one);
    for (const Write& one : set.joined()) paint(joined, one);
    for (const Write& one : set.within(100, 150)) paint(middle, one);
    ASSERT_EQ(joined, expected);
    ASSERT_EQ(middle, std::string(100, '-') + expected.substr(100, 50) + std::string(106, '-'));
  }
}

TEST(Gate, LetsOnlyBareAcknowledgementsPass) {
  auto passes = [](std::size_t at, unsigned char value, std::size_t size = 52) {
    std::vector<unsigned char> packet(52);
    packet[0] = 0x45, packet[3] = 52, packet[6] = 0x40, packet[9] = 6;
    packet[32] = 0x80, packet[33] = 0x10;
    packet[at] = value;
    return is_bare_acknowledgement(std::span(packet).first(size));
  };
  EXPECT_TRUE(passes(1, 0));
  EXPECT_TRUE(passes(33, 0x12)) << "SYN and ACK";
  EXPECT_FALSE(passes(3, 53)) << "one byte of data";
  EXPECT_FALSE(passes(3, 0)) << "too long for its field";
  EXPECT_FALSE(passes(33, 0x11)) << "FIN";
  EXPECT_FALSE(passes(33, 0x14)) << "RST";
  EXPECT_FALSE(passes(33, 0x02)) << "the application connects";
  EXPECT_FALSE(passes(9, 17)) << "UDP";
  EXPECT_FALSE(passes(7, 1)) << "a fragment";
  EXPECT_FALSE(passes(0, 0x65)) << "IPv6";
  EXPECT_FALSE(passes(0, 0x4f)) << "its header is cut off";
  EXPECT_FALSE(passes(1, 0, 10));
}

}  // namespace
}  // namespace specreds::commit
