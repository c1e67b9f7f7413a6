#include "ceph/sequencer.h"

#include <gtest/gtest.h>

#include <vector>

#include "ceph/window.h"

namespace specreds {
namespace {

TEST(Sequencer, RunsEachThreadsTasksInOrderAndNeverTwoAtOnce) {
  constexpr int kTasks = 20000;
  std::vector<int> last(4, -1);  // Unguarded on purpose: ThreadSanitizer checks the exclusion.
  int total = 0;
  Sequencer sequencer;
  {
    std::vector<std::jthread> threads;
    threads.reserve(last.size());
    for (std::size_t thread = 0; thread < last.size(); ++thread) {
      threads.emplace_back([&, thread] {
        for (int n = 0; n < kTasks; ++n) {
          auto task = [&, thread, n] { total += std::exchange(last[thread], n) == n - 1 ? 1 : 0; };
          thread % 2 == 0 ? sequencer.run(task) : sequencer.submit(task);
        }
      });
    }
  }
  EXPECT_EQ(sequencer.call([&] { return total; }), 4 * kTasks);
}

TEST(Sequencer, ASubmitterNeverRunsALaterTask) {
  std::promise<std::thread::id> later;
  Sequencer sequencer;
  sequencer.submit([&] { sequencer.run([&] { later.set_value(std::this_thread::get_id()); }); });
  EXPECT_NE(later.get_future().get(), std::this_thread::get_id());
}

TEST(Window, KeepsItsWidthAndStopsAtAFailure) {
  int started = 0;
  int in_flight = 0;
  int most = 0;
  std::promise<int> result;
  Sequencer sequencer;
  auto start_next = [&](const Done& done) {
    most = std::max(most, ++in_flight);
    sequencer.run([&, done, number = ++started] {
      --in_flight;
      done(number == 10 ? -EIO : 0);
    });
    return true;
  };
  sequencer.submit(
      [&] { run_in_window(sequencer, 3, start_next, [&](int code) { result.set_value(code); }); });
  EXPECT_EQ(result.get_future().get(), -EIO);
  EXPECT_EQ(most, 3);
  EXPECT_EQ(started, 12);
  EXPECT_EQ(in_flight, 0);
}

}  // namespace
}  // namespace specreds
