#include "ceph/write_check.h"

#include <atomic>

#include "base/error.h"
#include "base/wait.h"
#include "ceph/operate.h"

namespace specreds {

bool takes_writes(Connection& connection, const ImageInfo& info, std::chrono::milliseconds limit) {
  constexpr int kPlaces = 24;
  const auto answers = std::make_shared<std::atomic<int>>(0);
  librados::IoCtx header_pool;
  header_pool.dup(connection.pool());
  header_pool.locator_set_key(info.header_object());
  librados::IoCtx data_pool = connection.data_pool(info);
  for (int place = 0; place < kPlaces; ++place) {
    // An OSD logs even a write that fails, on every replica, before it answers.
    librados::ObjectWriteOperation operation;
    operation.assert_exists();
    operation.truncate(0);
    operate(place == 0 ? header_pool : data_pool,
            fmt::format("specreds_absent.{}.{}", info.id, place), operation, 0,
            [answers](int result) { *answers += result == -ENOENT ? 1 : 0; });
  }
  return wait_until(limit, [&] { return *answers == kPlaces; });
}

}  // namespace specreds
