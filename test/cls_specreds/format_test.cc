// The golden bytes here are what releases have stored. Never change them; add to them.
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "cls_specreds/encoding.h"
#include "cls_specreds/requests.h"
#include "test/support/golden.h"

namespace specreds::cls {
namespace {

using test::from_hex;
using test::to_hex;

template <class T>
void expect_golden(const T& value, const std::string& hex) {
  EXPECT_EQ(to_hex(encode(value)), to_hex(from_hex(hex)));
  EXPECT_EQ(encode(decode<T>(from_hex(hex))), encode(value));
}

Record full_record() {
  return {9,
          7,
          {{0x1122, "a:0/1"}, true, false},
          Speculation{{9, 4096, Overlays::kUnlisted}, false, "a:0/1", true, false, {0x33, "b"}},
          {{7, 4096, Overlays::kIndexed}},
          {{{8, 4096, Overlays::kUnlisted}, "c"}},
          {1, 2}};
}

TEST(Format, RecordVersion1) {
  expect_golden(full_record(),
                "01 0900000000000000 0700000000000000"
                "2211000000000000 05000000 613a302f31 01 00"
                "01 0900000000000000 0010000000000000 02 00 05000000 613a302f31 01 00"
                "   3300000000000000 01000000 62"
                "01000000 0700000000000000 0010000000000000 01"
                "01000000 0800000000000000 0010000000000000 02 01000000 63"
                "0100000000000000 0200000000000000");
}

TEST(Format, ExtentMapVersion1) {
  ExtentMap map;
  map.assign({512, 256, Content::kData});
  map.assign({4096, 1, Content::kZeroes});
  expect_golden(map, "01 02000000 00020000 00010000 00 00100000 01000000 01");
}

TEST(Format, RequestsVersion1) {
  const std::string two = "0200000000000000";
  const std::string client = "0300000000000000 01000000 61";
  expect_golden(Get{}, "01");
  expect_golden(Begin{{}, 2, 2, true}, "01" + two + two + "01");
  expect_golden(Seal{{}, 2, "a"}, "01" + two + "01 01000000 61");
  expect_golden(AttachParent{{}, {3, "a"}, true, Parent{{3, "a"}, true, false}},
                "01" + client + "01 01" + client + "01 00");
  expect_golden(ReleaseParent{{}, 2}, "01" + two);
  expect_golden(EvictChild{{}, 2, "a"}, "01" + two + "01000000 61");
  expect_golden(AttachChild{{}, 2, {3, "a"}, "", Overlays::kIndexed},
                "01" + two + client + "00000000 01");
  expect_golden(ReleaseChild{{}, 2, 2, true}, "01" + two + two + "01");
  expect_golden(Collapse{{}, 2, true}, "01" + two + "01");
  expect_golden(ReportFold{{}, 2, {2, 2}, 2}, "01" + two + two + two + two);
  expect_golden(ForgetDiscarded{{}, 2}, "01" + two);
  expect_golden(WriteOverlay{{}, {1, 2, Content::kZeroes}}, "01 01000000 02000000 01");
  EXPECT_EQ(encode(WriteOverlay{}).size(), WriteOverlay::kEncodedBytes);
  const WriteOverlayBatch batch{{}, {{1, 2, Content::kZeroes}, {3, 4}}};
  expect_golden(batch, "01 02000000 01000000 02000000 01 03000000 04000000 00");
  EXPECT_EQ(encode(batch).size(), batch.kLeadingBytes + 2 * batch.kExtentBytes);
}

TEST(Format, ANewerVersionIsToldApartFromDamage) {
  std::string bytes = encode(full_record());
  bytes[0] = 2;
  EXPECT_THROW(decode<Record>(bytes), NewerVersion);
}

TEST(Format, EveryTruncationAndExtensionIsRefused) {
  const std::string bytes = encode(full_record());
  for (std::size_t length = 0; length < bytes.size(); ++length) {
    EXPECT_THROW(decode<Record>(bytes.substr(0, length)), Malformed) << length;
  }
  EXPECT_THROW(decode<Record>(bytes + "x"), Malformed);
}

TEST(Format, AHugeCountAllocatesNothing) {
  EXPECT_THROW(decode<ExtentMap>(from_hex("01 ffffffff")), Malformed);
}

RC_GTEST_PROP(Format, RecordsSurviveARoundTrip,
              (std::uint64_t number, const std::string& address, bool flag,
               const std::vector<std::uint64_t>& generations)) {
  Record record{number, number / 2, {{number, address}, flag, !flag}};
  if (flag) record.speculation = Speculation{{number, ~number}, flag, address};
  for (const std::uint64_t generation : generations) {
    record.unfolded.push_back({generation, number, static_cast<Overlays>(generation % 3)});
    record.discarded.push_back({record.unfolded.back(), address});
  }
  RC_ASSERT(decode<Record>(encode(record)) == record);
}

RC_GTEST_PROP(Format, ADamagedRecordIsRefusedOrMeansWhatItSays, (std::size_t position, char byte)) {
  std::string bytes = encode(full_record());
  bytes[position % bytes.size()] = byte;
  try {
    const std::string again = encode(decode<Record>(bytes));
    RC_ASSERT(again == bytes);
  } catch (const Malformed&) {
    RC_SUCCEED("refused");
  }
}

RC_GTEST_PROP(ExtentMap, AgreesWithAByteArray, ()) {
  constexpr std::uint32_t kBytes = 64;
  std::string model(kBytes, '.');
  ExtentMap map;
  for (int steps = *rc::gen::inRange(1, 60); steps > 0; --steps) {
    const auto offset = *rc::gen::resize(100, rc::gen::inRange(0U, kBytes));
    const auto length = *rc::gen::inRange(1U, kBytes - offset + 1);
    const bool zeroes = *rc::gen::arbitrary<bool>();
    const std::size_t before = map.size();
    map.assign({offset, length, zeroes ? Content::kZeroes : Content::kData});
    model.replace(offset, length, length, zeroes ? '0' : 'd');
    RC_ASSERT(map.valid());
    RC_ASSERT(map.size() <= before + 2);
  }
  std::string painted(kBytes, '.');
  for (const Extent& extent : map.overlapping(0, kBytes)) {
    const char mark = extent.content == Content::kData ? 'd' : '0';
    if (extent.offset > 0) RC_ASSERT(painted[extent.offset - 1] != mark);  // Neighbours are merged.
    painted.replace(extent.offset, extent.length, extent.length, mark);
  }
  RC_ASSERT(painted == model);
  RC_ASSERT(decode<ExtentMap>(encode(map)) == map);
}

}  // namespace
}  // namespace specreds::cls
