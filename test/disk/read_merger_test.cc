#include "disk/io/read_merger.h"

#include <deque>
#include <random>

#include <gtest/gtest.h>

namespace specreds {
namespace {

/// Over an image whose requests end when the test says so.
class Merging : public testing::Test {
 protected:
  struct Request {
    std::uint64_t offset;
    std::uint32_t length;
    char* target;
    Done done;
  };

  static char byte_at(std::uint64_t offset) { return static_cast<char>(offset % 251); }

  void read(std::uint64_t offset, std::uint32_t length) {
    const Span span = geometry_.span_of_image(offset, length);
    const auto bytes = std::make_shared<std::string>(span.length, 0);
    ++open_;
    merger_.read(span, bytes->data(), [=, this](int result) {
      --open_;
      failed_ += result < 0 ? 1 : 0;
      for (std::size_t i = 0; result == 0 && i < bytes->size(); i += 97)
        ASSERT_EQ((*bytes)[i], byte_at(offset + i));
    });
  }

  void finish(std::size_t which, int result = 0) {
    const Request request = requests_.at(which);
    requests_.erase(requests_.begin() + static_cast<std::ptrdiff_t>(which));
    EXPECT_EQ(geometry_.span_of_image(request.offset, request.length).length, request.length);
    for (std::size_t i = 0; i < request.length; ++i)
      request.target[i] = byte_at(request.offset + i);
    request.done(result);
  }

  Geometry geometry_{4U << 20, 4U << 20, 1};
  std::deque<Request> requests_;
  std::size_t open_ = 0;
  std::size_t failed_ = 0;
  ReadMerger merger_{[this](std::uint64_t offset, std::uint32_t length, char* target, Done done) {
    requests_.push_back({offset, length, target, std::move(done)});
  }};
};

TEST_F(Merging, ADeepScanSharesARequestAndItsError) {
  for (std::uint64_t i = 0; i < 40; ++i) read(i * 8192, 4096);
  ASSERT_EQ(requests_.size(), 8U);
  finish(0);
  ASSERT_EQ(requests_.size(), 8U);
  finish(7, -EIO);
  EXPECT_EQ(failed_, 32U);
}

TEST_F(Merging, ScatteredReadsDoNotWait) {
  for (std::uint64_t i = 0; i < 40; ++i) read(i * 100'000, 4096);
  EXPECT_EQ(requests_.size(), 40U);
}

TEST_F(Merging, NoReadWaitsForAnotherObject) {
  for (std::uint64_t i = 1; i <= 20; ++i) read(i * geometry_.object_bytes, 4096);
  read(0, 4096);
  finish(20);
  read(4096, 4096);
  EXPECT_EQ(requests_.size(), 21U);
}

TEST_F(Merging, EveryReadGetsItsOwnBytes) {
  std::mt19937 random(1);
  for (const Geometry geometry : {geometry_, Geometry{64U << 10, 8U << 10, 3}}) {
    geometry_ = geometry;
    std::uint64_t offset = 0;
    for (int step = 0; step < 3000; ++step) {
      offset = random() % 30 == 0 ? random() % (16U << 20) : offset + random() % 3 * 12'000;
      read(offset, static_cast<std::uint32_t>(1 + random() % 9000));
      while (open_ > 60 || (open_ > 0 && random() % 4 == 0)) finish(random() % requests_.size());
    }
    while (!requests_.empty()) finish(0);
    EXPECT_EQ(open_, 0U);
  }
}

}  // namespace
}  // namespace specreds
