// Reads and writes. Results follow librbd's: a range is clipped at the end of the image, and a
// call that starts past it gets -EINVAL.
#include <sys/uio.h>

#include <climits>
#include <cstring>
#include <future>

#include "librbd_patches/handle.h"
#include "librbd_patches/stock.h"

namespace specreds::patch {
namespace {

/// Gets the number of bytes, or a negative errno.
using Finish = std::function<void(ssize_t)>;
/// Starts one call's I/O on the disk.
using Start = std::function<void(const Handle&, Finish)>;

constexpr std::size_t kIterationBytes = 4U << 20;

std::uint64_t clip(const Disk& disk, std::uint64_t offset, std::uint64_t length) {
  const std::uint64_t size = disk.size_bytes();
  return offset < size ? std::min(length, size - offset) : length;
}

Disk::Completion counting(Finish finish, std::uint64_t length) {
  return [finish = std::move(finish), length](int result) {
    finish(result < 0 ? result : static_cast<ssize_t>(length));
  };
}

/// Through the disk, so that the callback does not run inside the call.
void refuse(const Handle& handle, int code, Finish finish) {
  handle.disk->read(0, {}, [code, finish = std::move(finish)](int /*result*/) { finish(-code); });
}

Start reading(std::uint64_t offset, std::size_t length, char* target) {
  return [=](const Handle& handle, Finish finish) {
    const std::uint64_t count = clip(*handle.disk, offset, length);
    handle.disk->read(count == 0 ? 0 : offset, {target, count}, counting(std::move(finish), count));
  };
}

/// A null `data` stands for zeroes.
Start writing(std::uint64_t offset, std::uint64_t length, const char* data) {
  return [=](const Handle& handle, Finish finish) {
    if (handle.read_only) return refuse(handle, EROFS, std::move(finish));
    const std::uint64_t count = clip(*handle.disk, offset, length);
    const std::uint64_t at = count == 0 ? 0 : offset;
    if (data == nullptr)
      return handle.disk->write_zeroes(at, count, counting(std::move(finish), count));
    handle.disk->write(at, {data, count}, counting(std::move(finish), count));
  };
}

Start repeating(std::uint64_t offset, std::size_t length, std::string_view pattern) {
  return [=](const Handle& handle, Finish finish) {
    if (pattern.empty() || length % pattern.size() != 0)
      return refuse(handle, EINVAL, std::move(finish));
    if (handle.read_only) return refuse(handle, EROFS, std::move(finish));
    const std::uint64_t count = clip(*handle.disk, offset, length);
    handle.disk->write_same(count == 0 ? 0 : offset, count, pattern,
                            counting(std::move(finish), count));
  };
}

Start zeroing(std::uint64_t offset, std::size_t length, int flags) {
  static const std::string kZeroes(1, '\0');
  if (flags == 0) return writing(offset, length, nullptr);
  if (flags == RBD_WRITE_ZEROES_FLAG_THICK_PROVISION) return repeating(offset, length, kZeroes);
  return [](const Handle& handle, Finish finish) { refuse(handle, EINVAL, std::move(finish)); };
}

Start scattering(std::uint64_t offset, const iovec* parts, int count) {
  return [=](const Handle& handle, Finish finish) {
    if (count <= 0) return refuse(handle, EINVAL, std::move(finish));
    if (count == 1)
      return reading(offset, parts->iov_len, static_cast<char*>(parts->iov_base))(
          handle, std::move(finish));
    std::size_t length = 0;
    const std::vector<iovec> targets(parts, parts + count);
    for (const iovec& target : targets) length += target.iov_len;
    const auto whole = std::make_shared<std::string>(length, '\0');
    reading(offset, length, whole->data())(
        handle, [whole, targets, finish = std::move(finish)](ssize_t result) {
          std::size_t at = 0;
          for (const iovec& target : targets)
            at += whole->copy(static_cast<char*>(target.iov_base), target.iov_len, at);
          finish(result);
        });
  };
}

Start gathering(std::uint64_t offset, const iovec* parts, int count) {
  return [=](const Handle& handle, Finish finish) {
    if (count <= 0) return refuse(handle, EINVAL, std::move(finish));
    std::string whole;
    for (const iovec& part : std::span(parts, count))
      whole.append(static_cast<const char*>(part.iov_base), part.iov_len);
    writing(offset, whole.size(), whole.data())(handle, std::move(finish));
  };
}

void flushing(const Handle& handle, Finish finish) {
  handle.disk->flush(counting(std::move(finish), 0));
}

void unsupported(const Handle& handle, Finish finish) {
  refuse(handle, EOPNOTSUPP, std::move(finish));
}

/// `stock` makes the call for a handle that has no disk.
template <class Stock>
ssize_t blocking(rbd_image_t image, const Start& start, Stock stock) {
  const Handle& handle = handle_of(image);
  if (handle.active_disk() == nullptr) return stock();
  const auto result = std::make_shared<std::promise<ssize_t>>();
  auto future = result->get_future();
  const int started = report([&] {
    start(handle, [result](ssize_t value) { result->set_value(value); });
    return 0;
  });
  return started < 0 ? started : future.get();
}

enum class Success { kByteCount, kZero };

template <class Stock>
int asynchronous(rbd_image_t image, rbd_completion_t c, Success success, const Start& start,
                 Stock stock) {
  const Handle& handle = handle_of(image);
  Completion* completion = Completion::start(c, handle.events);
  if (handle.active_disk() == nullptr) return static_cast<int>(completion->forward(stock));
  const int started = report([&] {
    start(handle, [completion, success](ssize_t result) {
      completion->finish(success == Success::kZero ? std::min<ssize_t>(result, 0) : result);
    });
    return 0;
  });
  if (started < 0) completion->release();
  return started;
}

/// Returns the number of bytes.
ssize_t iterate(rbd_image_t image, std::uint64_t offset, std::uint64_t length,
                int (*callback)(uint64_t, size_t, const char*, void*), void* argument) {
  const std::uint64_t count = clip(*handle_of(image).disk, offset, length);
  std::string buffer(std::min<std::uint64_t>(count, kIterationBytes), '\0');
  for (std::uint64_t done = 0; done < count;) {
    const ssize_t read = rbd_read(
        image, offset + done, std::min<std::uint64_t>(buffer.size(), count - done), buffer.data());
    if (read < 0) return read;
    if (const int result = callback(done, read, buffer.data(), argument); result < 0) return result;
    done += read;
  }
  return static_cast<ssize_t>(count);
}

}  // namespace
}  // namespace specreds::patch

using namespace specreds::patch;  // NOLINT(google-build-using-namespace)

ssize_t rbd_read(rbd_image_t image, uint64_t ofs, size_t len, char* buf) {
  return rbd_read2(image, ofs, len, buf, 0);
}

ssize_t rbd_read2(rbd_image_t image, uint64_t ofs, size_t len, char* buf, int op_flags) {
  return blocking(image, reading(ofs, len, buf),
                  [&] { return STOCK(rbd_read2)(image, ofs, len, buf, op_flags); });
}

int64_t rbd_read_iterate(rbd_image_t image, uint64_t ofs, size_t len,
                         int (*cb)(uint64_t, size_t, const char*, void*), void* arg) {
  if (handle_of(image).active_disk() == nullptr)
    return STOCK(rbd_read_iterate)(image, ofs, len, cb, arg);
  return iterate(image, ofs, len, cb, arg);
}

int rbd_read_iterate2(rbd_image_t image, uint64_t ofs, uint64_t len,
                      int (*cb)(uint64_t, size_t, const char*, void*), void* arg) {
  return static_cast<int>(std::min<int64_t>(rbd_read_iterate(image, ofs, len, cb, arg), 0));
}

ssize_t rbd_write(rbd_image_t image, uint64_t ofs, size_t len, const char* buf) {
  return rbd_write2(image, ofs, len, buf, 0);
}

ssize_t rbd_write2(rbd_image_t image, uint64_t ofs, size_t len, const char* buf, int op_flags) {
  return blocking(image, writing(ofs, len, buf),
                  [&] { return STOCK(rbd_write2)(image, ofs, len, buf, op_flags); });
}

int rbd_discard(rbd_image_t image, uint64_t ofs, uint64_t len) {
  if (len > INT_MAX) return -EINVAL;
  return static_cast<int>(blocking(image, writing(ofs, len, nullptr),
                                   [&] { return STOCK(rbd_discard)(image, ofs, len); }));
}

ssize_t rbd_writesame(rbd_image_t image, uint64_t ofs, size_t len, const char* buf, size_t data_len,
                      int op_flags) {
  return blocking(image, repeating(ofs, len, {buf, data_len}),
                  [&] { return STOCK(rbd_writesame)(image, ofs, len, buf, data_len, op_flags); });
}

ssize_t rbd_write_zeroes(rbd_image_t image, uint64_t ofs, size_t len, int zero_flags,
                         int op_flags) {
  return blocking(image, zeroing(ofs, len, zero_flags),
                  [&] { return STOCK(rbd_write_zeroes)(image, ofs, len, zero_flags, op_flags); });
}

ssize_t rbd_compare_and_write(rbd_image_t image, uint64_t ofs, size_t len, const char* cmp_buf,
                              const char* buf, uint64_t* mismatch_off, int op_flags) {
  return blocking(image, unsupported, [&] {
    return STOCK(rbd_compare_and_write)(image, ofs, len, cmp_buf, buf, mismatch_off, op_flags);
  });
}

int rbd_flush(rbd_image_t image) {
  return static_cast<int>(blocking(image, flushing, [&] { return STOCK(rbd_flush)(image); }));
}

int rbd_invalidate_cache(rbd_image_t image) {
  return static_cast<int>(
      blocking(image, flushing, [&] { return STOCK(rbd_invalidate_cache)(image); }));
}

int rbd_aio_read(rbd_image_t image, uint64_t off, size_t len, char* buf, rbd_completion_t c) {
  return rbd_aio_read2(image, off, len, buf, c, 0);
}

int rbd_aio_read2(rbd_image_t image, uint64_t off, size_t len, char* buf, rbd_completion_t c,
                  int op_flags) {
  return asynchronous(image, c, Success::kByteCount, reading(off, len, buf), [&](auto stock) {
    return STOCK(rbd_aio_read2)(image, off, len, buf, stock, op_flags);
  });
}

int rbd_aio_readv(rbd_image_t image, const struct iovec* iov, int iovcnt, uint64_t off,
                  rbd_completion_t c) {
  return asynchronous(image, c, Success::kByteCount, scattering(off, iov, iovcnt), [&](auto stock) {
    return STOCK(rbd_aio_readv)(image, iov, iovcnt, off, stock);
  });
}

int rbd_aio_write(rbd_image_t image, uint64_t off, size_t len, const char* buf,
                  rbd_completion_t c) {
  return rbd_aio_write2(image, off, len, buf, c, 0);
}

int rbd_aio_write2(rbd_image_t image, uint64_t off, size_t len, const char* buf, rbd_completion_t c,
                   int op_flags) {
  return asynchronous(image, c, Success::kZero, writing(off, len, buf), [&](auto stock) {
    return STOCK(rbd_aio_write2)(image, off, len, buf, stock, op_flags);
  });
}

int rbd_aio_writev(rbd_image_t image, const struct iovec* iov, int iovcnt, uint64_t off,
                   rbd_completion_t c) {
  return asynchronous(image, c, Success::kZero, gathering(off, iov, iovcnt), [&](auto stock) {
    return STOCK(rbd_aio_writev)(image, iov, iovcnt, off, stock);
  });
}

int rbd_aio_discard(rbd_image_t image, uint64_t off, uint64_t len, rbd_completion_t c) {
  return asynchronous(image, c, Success::kZero, writing(off, len, nullptr),
                      [&](auto stock) { return STOCK(rbd_aio_discard)(image, off, len, stock); });
}

int rbd_aio_writesame(rbd_image_t image, uint64_t off, size_t len, const char* buf, size_t data_len,
                      rbd_completion_t c, int op_flags) {
  return asynchronous(
      image, c, Success::kZero, repeating(off, len, {buf, data_len}), [&](auto stock) {
        return STOCK(rbd_aio_writesame)(image, off, len, buf, data_len, stock, op_flags);
      });
}

int rbd_aio_write_zeroes(rbd_image_t image, uint64_t off, size_t len, rbd_completion_t c,
                         int zero_flags, int op_flags) {
  return asynchronous(image, c, Success::kZero, zeroing(off, len, zero_flags), [&](auto stock) {
    return STOCK(rbd_aio_write_zeroes)(image, off, len, stock, zero_flags, op_flags);
  });
}

ssize_t rbd_aio_compare_and_write(rbd_image_t image, uint64_t off, size_t len, const char* cmp_buf,
                                  const char* buf, rbd_completion_t c, uint64_t* mismatch_off,
                                  int op_flags) {
  return asynchronous(image, c, Success::kZero, unsupported, [&](auto stock) {
    return STOCK(rbd_aio_compare_and_write)(image, off, len, cmp_buf, buf, stock, mismatch_off,
                                            op_flags);
  });
}

#ifdef LIBRBD_SUPPORTS_COMPARE_AND_WRITE_IOVEC
ssize_t rbd_aio_compare_and_writev(rbd_image_t image, uint64_t off, const struct iovec* cmp_iov,
                                   int cmp_iovcnt, const struct iovec* iov, int iovcnt,
                                   rbd_completion_t c, uint64_t* mismatch_off, int op_flags) {
  return asynchronous(image, c, Success::kZero, unsupported, [&](auto stock) {
    return STOCK(rbd_aio_compare_and_writev)(image, off, cmp_iov, cmp_iovcnt, iov, iovcnt, stock,
                                             mismatch_off, op_flags);
  });
}
#endif

int rbd_aio_flush(rbd_image_t image, rbd_completion_t c) {
  return asynchronous(image, c, Success::kZero, flushing,
                      [&](auto stock) { return STOCK(rbd_aio_flush)(image, stock); });
}

int rbd_set_image_notification(rbd_image_t image, int fd, int type) {
  return handle_of(image).events->configure(fd, type);
}

int rbd_poll_io_events(rbd_image_t image, rbd_completion_t* comps, int numcomp) {
  return handle_of(image).events->poll(comps, numcomp);
}
