#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "base/error.h"
#include "cls_specreds/encoding.h"
#include "disk/io/fold_pacer.h"
#include "disk/io/segments.h"
#include "disk/store/generations.h"
#include "disk/store/overlay_names.h"
#include "test/support/golden.h"

namespace specreds {
namespace {

template <class T>
T any_in(T least, T end) {
  return *rc::gen::resize(100, rc::gen::inRange(least, end));
}

RC_GTEST_PROP(Geometry, ObjectsCoverEachByteOfTheImageOnce, ()) {
  const Geometry geometry{16, 1U << any_in(1, 5), any_in<std::uint64_t>(1, 5)};
  const auto size = any_in<std::uint64_t>(1, 300);
  std::vector<int> seen(size);
  for (std::uint64_t object = 0; object < geometry.object_limit(size); ++object) {
    geometry.for_each_span(object, 0, 16, size, [&](const Span& span) {
      RC_ASSERT(span.object == object);
      for (std::uint32_t i = 0; i < span.length; ++i) {
        RC_ASSERT(geometry.span_of_image(span.image_offset + i, 1).offset == span.offset + i);
        ++seen.at(span.image_offset + i);
      }
    });
  }
  RC_ASSERT(seen == std::vector<int>(size, 1));
}

RC_GTEST_PROP(Segments, TheNewestOverlayWins, ()) {
  std::string model(64, 'b');
  std::vector<Overlay> overlays;
  for (std::uint64_t generation = 1; generation <= 3; ++generation) {
    overlays.push_back({generation});
    for (int n = any_in(0, 6); n > 0; --n) {
      const cls::Extent extent{any_in(0U, 48U), any_in(1U, 16U),
                               static_cast<cls::Content>(any_in(0, 2))};
      overlays.back().extents.assign(extent);
      model.replace(
          extent.offset, extent.length, extent.length,
          static_cast<char>('0' + (extent.content == cls::Content::kData ? generation : 0)));
    }
  }
  const auto offset = any_in(0U, 63U);
  const auto end = any_in(offset + 1, 65U);
  std::string painted;
  for (const Segment& segment : resolve(overlays, offset, end)) {
    RC_ASSERT(segment.offset == offset + painted.size());
    painted.append(segment.end - segment.offset, segment.source == Source::kBase
                                                     ? 'b'
                                                     : static_cast<char>('0' + segment.generation));
  }
  RC_ASSERT(painted == model.substr(offset, end - offset));
}

RC_GTEST_PROP(ObjectSet, CoarseningLosesNoObject, (const std::vector<std::uint16_t>& numbers)) {
  ObjectSet objects;
  for (const std::uint64_t number : numbers) objects.add(number);
  const auto limit = any_in<std::size_t>(1, 20);
  coarsen(objects, limit);
  RC_ASSERT(objects.iterative_size() <= limit);
  for (const std::uint64_t number : numbers) RC_ASSERT(boost::icl::contains(objects, number));
}

TEST(FoldPacer, RestsAsLongAsTheUserIsBusy) {
  using std::chrono::milliseconds;
  auto at = [](int time) { return FoldPacer::Time(milliseconds(100'000 + time)); };
  FoldPacer pacer;
  EXPECT_TRUE(pacer.may_start(at(0), 7));
  EXPECT_FALSE(pacer.may_start(at(0), 8));
  pacer.set_busy(at(0), true);
  pacer.note_object(at(4952), at(5000));
  EXPECT_FALSE(pacer.may_start(at(5100), 0));
  EXPECT_TRUE(pacer.may_start(at(5121), 0));
  EXPECT_FALSE(pacer.may_start(at(5121), 1));
  EXPECT_TRUE(pacer.may_start(at(5000), 7, 2)) << "stacked generations do not wait";
  pacer.note_object(at(-90'000), at(4400));
  EXPECT_TRUE(pacer.may_start(at(5121), 0)) << "a stall is no reason for a long rest";
  // Busy a tenth of the time.
  for (int time = 5200; time <= 9000; time += 10) {
    pacer.set_busy(at(time), true);
    pacer.set_busy(at(time + 1), false);
  }
  pacer.note_object(at(8990), at(9000));
  EXPECT_TRUE(pacer.may_start(at(9002), 0));
  EXPECT_FALSE(pacer.may_start(at(9002), 1));
  EXPECT_TRUE(pacer.may_start(at(9100), 7));
}

TEST(Format, ObjectNames) {
  const ImageInfo image{.id = "10ab", .data_prefix = "rbd_data.10ab"};
  EXPECT_EQ(overlay_name(image, 12, 255), "specreds_overlay.10ab.12.00000000000000ff");
  EXPECT_EQ(data_object_name(image, 255), "rbd_data.10ab.00000000000000ff");
  EXPECT_EQ(index_name(image, 12), "specreds_index.10ab.12");
  EXPECT_EQ(overlay_name({.id = "10ab", .data_prefix = "rbd_data.3.10ab"}, 1, 0),
            "specreds_overlay.3.10ab.1.0000000000000000");
}

TEST(Format, IndexVersion1) {
  EXPECT_EQ(cls::encode(OverlayIndex{{{1, 3}}}),
            test::from_hex("01 01000000 0100000000000000 0300000000000000"));
}

TEST(ImageSpec, ReadsWhatTheStockCommandReads) {
  EXPECT_EQ(ImageSpec::parse("a"), (ImageSpec{"", "", "a"}));
  EXPECT_EQ(ImageSpec::parse("p/a b"), (ImageSpec{"p", "", "a b"}));
  EXPECT_EQ(ImageSpec::parse("p/n/a"), (ImageSpec{"p", "n", "a"}));
  for (const char* bad : {"", "/a", "a/", "p//a", "a/b/c/d", "a@snap"}) {
    EXPECT_THROW(ImageSpec::parse(bad), Error) << bad;
  }
}

}  // namespace
}  // namespace specreds
