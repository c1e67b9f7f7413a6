#include "bench/trace.h"

#include <gtest/gtest.h>
#include <linux/blktrace_api.h>

#include "base/error.h"

namespace specreds::bench {
namespace {

using Kind = TracedRequest::Kind;

std::string refusal(const std::string& bytes) {
  try {
    parse_trace(bytes, "t");
    return "accepted";
  } catch (const Error& error) {
    return error.what();
  }
}

std::string event(std::uint64_t time, unsigned action, std::uint64_t sector, std::uint32_t bytes,
                  const std::string& payload = "") {
  blk_io_trace one{BLK_IO_TRACE_MAGIC | BLK_IO_TRACE_VERSION, 0, time, sector, bytes, action};
  one.pdu_len = static_cast<std::uint16_t>(payload.size());
  return std::string(reinterpret_cast<const char*>(&one), sizeof one) + payload;
}

TEST(Trace, FioLogsOfBothVersionsAsPeopleSaveThem) {
  const Trace expected{{Kind::kRead, 0, 512}, {Kind::kSync}, {Kind::kWrite, 4096, 8192}};
  for (const char* text :
       {"fio version 2 iolog\n/dev/a add\n/dev/a open\n/dev/a read 0 512\n/dev/a wait 9 0\n"
        "/dev/a datasync 0 0\n/dev/a write 4096 8192\n/dev/a close\n",
        "\xef\xbb\xbf"
        "fio version 3 iolog \r\n\r\n1 a read 0 512\r\n2\ta sync 7 0\r\n3 a  write 4096 8192"}) {
    EXPECT_EQ(parse_trace(text, "t"), expected);
  }
  EXPECT_EQ(parse_trace(to_fio_log(expected, 0), "t"), expected);
}

TEST(Trace, BlktraceIsTakenAsQueuedAndInTheOrderOfTime) {
  constexpr unsigned kWrite = BLK_TC_ACT(BLK_TC_WRITE);
  const std::string others = event(0, BLK_TN_PROCESS, 0, 0, "postgres") +
                             event(5, BLK_TA_ISSUE | kWrite, 8, 8192) +
                             event(6, BLK_TA_COMPLETE | kWrite, 8, 8192);
  const std::string queued = event(3, BLK_TA_QUEUE | kWrite | BLK_TC_ACT(BLK_TC_FLUSH), 8, 4096) +
                             event(4, BLK_TA_QUEUE | kWrite | BLK_TC_ACT(BLK_TC_DISCARD), 0, 512) +
                             event(1, BLK_TA_QUEUE | BLK_TC_ACT(BLK_TC_READ), 2, 512);
  EXPECT_EQ(parse_trace(others + queued, "t"), (Trace{{Kind::kRead, 1024, 512},
                                                      {Kind::kSync},
                                                      {Kind::kWrite, 4096, 4096},
                                                      {Kind::kTrim, 0, 512}}));
  EXPECT_EQ(parse_trace(others, "t"), (Trace{{Kind::kWrite, 4096, 8192}}));
  EXPECT_EQ(refusal(queued.substr(0, 100)), "t: the trace is damaged or cut off at byte 96");
}

TEST(Trace, MistakesGetTheirLine) {
  const std::string heading = "fio version 2 iolog\na read 0 1\n";
  for (const auto& [line, words] :
       {std::pair{"a reed 0 1", "expected a file"},
        {"a read 0", "expected a file"},
        {"a read -1 1", "expected a file"},
        {"a read 0 4k", "expected a file"},
        {"b read 0 1", "the log is of several files"},
        {"a write 0 99999999", "the request is over the limit"},
        {"a trim 1 18446744073709551615", "the request is past the limit"}}) {
    EXPECT_TRUE(refusal(heading + line).starts_with(std::string("t:3: ") + words)) << line;
  }
  EXPECT_TRUE(refusal("").starts_with("t is neither"));
  EXPECT_EQ(refusal("fio version 2 iolog\n"), "t has no reads or writes");
}

}  // namespace
}  // namespace specreds::bench
