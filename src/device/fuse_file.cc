#include "device/fuse_file.h"

#define FUSE_USE_VERSION 35
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <sys/mount.h>

#include <array>

#include "base/error.h"

namespace specreds {
namespace {

constexpr fuse_ino_t kFileInode = 2;
constexpr unsigned kMaxRequestsInFlight = 256;

struct File {
  const std::string& name;
  Backing& disk;
  RequestLog& log;
};

File& file_of(fuse_req_t request) {
  return *static_cast<File*>(fuse_req_userdata(request));
}

struct stat attributes(const File& file, fuse_ino_t inode) {
  struct stat result{};
  result.st_ino = inode;
  result.st_nlink = 1;
  result.st_mode = inode == kFileInode ? S_IFREG | 0600 : S_IFDIR | 0700;
  if (inode == kFileInode) result.st_size = static_cast<off_t>(file.disk.size_bytes());
  return result;
}

/// The loop driver gives some errnos a meaning of their own, such as "discard is not supported".
void reply(fuse_req_t request, int result) {
  fuse_reply_err(request, result == 0 || result == -ENOSPC ? -result : EIO);
}

void on_init(void* /*file*/, fuse_conn_info* connection) {
  connection->max_background = kMaxRequestsInFlight;
  connection->congestion_threshold = kMaxRequestsInFlight;
  connection->want &= ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ);
}

void on_lookup(fuse_req_t request, fuse_ino_t /*directory*/, const char* name) {
  if (file_of(request).name != name) return void(fuse_reply_err(request, ENOENT));
  fuse_entry_param entry{};
  entry.ino = kFileInode;
  entry.attr = attributes(file_of(request), kFileInode);
  fuse_reply_entry(request, &entry);
}

void on_getattr(fuse_req_t request, fuse_ino_t inode, fuse_file_info* /*info*/) {
  const struct stat result = attributes(file_of(request), inode);
  fuse_reply_attr(request, &result, 0);
}

void on_open(fuse_req_t request, fuse_ino_t /*inode*/, fuse_file_info* info) {
  info->direct_io = 1;
  fuse_reply_open(request, info);
}

void on_statfs(fuse_req_t request, fuse_ino_t /*inode*/) {
  struct statvfs result{};
  result.f_bsize = 4096;  // The loop device's discard granularity.
  result.f_namemax = 255;
  fuse_reply_statfs(request, &result);
}

void on_read(fuse_req_t request, fuse_ino_t /*inode*/, size_t size, off_t offset,
             fuse_file_info* /*info*/) {
  file_of(request).log.add("read", offset, size);
  const auto buffer = std::make_shared_for_overwrite<char[]>(size);  // NOLINT(*-c-arrays)
  file_of(request).disk.read(offset, {buffer.get(), size}, [=](int result) {
    if (result < 0) return reply(request, result);
    fuse_reply_buf(request, buffer.get(), size);
  });
}

void on_write(fuse_req_t request, fuse_ino_t /*inode*/, const char* data, size_t size, off_t offset,
              fuse_file_info* /*info*/) {
  file_of(request).log.add("write", offset, size);
  file_of(request).disk.write(offset, {data, size}, [=](int result) {
    if (result < 0) return reply(request, result);
    fuse_reply_write(request, size);
  });
}

/// A block device's flush covers only the writes that have completed. Those are durable, or are
/// so before the gate or the hold lets anyone hear of them. After ENOSYS the kernel lets every
/// fsync succeed without asking.
void on_fsync(fuse_req_t request, fuse_ino_t /*inode*/, int /*data_only*/,
              fuse_file_info* /*info*/) {
  fuse_reply_err(request, file_of(request).disk.add_barrier() ? 0 : ENOSYS);
}

void on_fallocate(fuse_req_t request, fuse_ino_t /*inode*/, int mode, off_t offset, off_t length,
                  fuse_file_info* /*info*/) {
  if ((mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) == 0) {
    return void(fuse_reply_err(request, EOPNOTSUPP));
  }
  file_of(request).log.add("trim", offset, length);
  file_of(request).disk.write_zeroes(offset, length, [=](int result) { reply(request, result); });
}

}  // namespace

FuseMount FuseMount::create() {
  auto must = [](int result) { return check_system(result, "cannot create a FUSE file system"); };
  FuseMount mount{Descriptor::open("/dev/fuse", O_RDWR)};
  const Descriptor context(must(fsopen("fuse", FSOPEN_CLOEXEC)));
  auto set = [&](const char* key, const std::string& value) {
    must(fsconfig(context.get(), FSCONFIG_SET_STRING, key, value.c_str(), 0));
  };
  set("source", "specreds");
  set("fd", std::to_string(mount.channel.get()));
  set("rootmode", "40000");
  set("user_id", "0");
  set("group_id", "0");
  // The loop driver's kernel threads are not the mounting user. Nobody else can reach the file.
  must(fsconfig(context.get(), FSCONFIG_SET_FLAG, "allow_other", nullptr, 0));
  must(fsconfig(context.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0));
  mount.root = Descriptor(must(fsmount(context.get(), FSMOUNT_CLOEXEC, 0)));
  return mount;
}

std::shared_ptr<fuse_session> start_fuse_session(const Descriptor& channel,
                                                 const fuse_lowlevel_ops& operations,
                                                 void* context) {
  std::string program = "specreds";
  std::array<char*, 2> argv{program.data(), nullptr};
  fuse_args arguments{1, argv.data(), 0};
  std::unique_ptr<fuse_session, decltype(&fuse_session_destroy)> session(
      fuse_session_new(&arguments, &operations, sizeof operations, context), fuse_session_destroy);
  fuse_opt_free_args(&arguments);
  // libfuse takes a path of this form as a channel that is mounted already, and owns it.
  if (!session || fuse_session_mount(session.get(),
                                     fmt::format("/dev/fd/{}", dup(channel.get())).c_str()) != 0) {
    fail(EIO, "cannot start a FUSE session");
  }
  return session;
}

void serve_file(Descriptor channel, const std::string& file_name, Backing& disk, RequestLog& log) {
  fuse_lowlevel_ops operations{};
  operations.init = on_init;
  operations.lookup = on_lookup;
  operations.getattr = on_getattr;
  operations.open = on_open;
  operations.statfs = on_statfs;
  operations.read = on_read;
  operations.write = on_write;
  operations.fsync = on_fsync;
  operations.fallocate = on_fallocate;

  File file{file_name, disk, log};
  const auto session = start_fuse_session(channel, operations, &file);
  const int result = fuse_session_loop(session.get());
  disk.close();  // Its completions reply through the session.
  check(result, "the FUSE session failed");
}

}  // namespace specreds
