#include "base/turns.h"

#include <gtest/gtest.h>

namespace specreds {
namespace {

TEST(Turns, OneThatSharesANameWaitsUntilThatIsGivenBackOrItIsStopped) {
  Turns turns;
  auto never = [] { FAIL() << "it had to wait"; };
  auto first = turns.take({"a", "b"}, {}, 0s, never);
  EXPECT_TRUE(turns.take({"c"}, {}, 0s, never));

  std::stop_source stopping;
  EXPECT_FALSE(turns.take({"b", "c"}, stopping.get_token(), 0s, [&] { stopping.request_stop(); }));
  EXPECT_TRUE(turns.take({"b", "c"}, {}, 0s, [&] { first.reset(); }));
  EXPECT_FALSE(first);
}

}  // namespace
}  // namespace specreds
