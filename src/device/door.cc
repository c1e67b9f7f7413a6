#include "device/door.h"

#define FUSE_USE_VERSION 35
#include <fuse_lowlevel.h>
#include <unistd.h>

#include "base/error.h"
#include "base/random.h"
#include "base/thread.h"
#include "device/fuse_file.h"

namespace specreds {
namespace {

constexpr fuse_ino_t kLinkInode = 2;

struct Door {
  std::string name;
  std::string target;
  std::function<void(pid_t)> admit;
  FuseMount mount;
};

Door& door_of(fuse_req_t request) {
  return *static_cast<Door*>(fuse_req_userdata(request));
}

struct stat door_attributes(fuse_ino_t inode) {
  struct stat result{};
  result.st_ino = inode;
  result.st_nlink = 1;
  result.st_mode = inode == kLinkInode ? S_IFLNK | 0777 : S_IFDIR | 0700;
  return result;
}

void on_door_init(void* /*door*/, fuse_conn_info* connection) {
  connection->want &= ~FUSE_CAP_CACHE_SYMLINKS;
}

void on_door_lookup(fuse_req_t request, fuse_ino_t /*directory*/, const char* name) {
  if (door_of(request).name != name) return void(fuse_reply_err(request, ENOENT));
  fuse_entry_param entry{};
  entry.ino = kLinkInode;
  entry.attr = door_attributes(kLinkInode);
  fuse_reply_entry(request, &entry);
}

void on_door_getattr(fuse_req_t request, fuse_ino_t inode, fuse_file_info* /*info*/) {
  const struct stat result = door_attributes(inode);
  fuse_reply_attr(request, &result, 0);
}

void on_door_readlink(fuse_req_t request, fuse_ino_t /*inode*/) {
  try {
    door_of(request).admit(fuse_req_ctx(request)->pid);
    fuse_reply_readlink(request, door_of(request).target.c_str());
  } catch (const std::exception&) {
    fuse_reply_err(request, EPERM);
  }
}

}  // namespace

std::filesystem::path open_door(const std::filesystem::path& directory,
                                std::function<void(pid_t)> admit) {
  fuse_lowlevel_ops operations{};
  operations.init = on_door_init;
  operations.lookup = on_door_lookup;
  operations.getattr = on_door_getattr;
  operations.readlink = on_door_readlink;
  // The link is not the path's last part, so that lchown() and its like reach the directory. Its
  // name is random, so that the path leads nowhere once another process has this one's id.
  auto door =
      std::make_unique<Door>(Door{fmt::format("specreds-guard-{:016x}", random_id()),
                                  directory.parent_path(), std::move(admit), FuseMount::create()});
  auto path = fmt::format("/proc/{}/fd/{}/{}/{}", getpid(), door->mount.root.get(), door->name,
                          directory.filename().native());
  auto session = start_fuse_session(door->mount.channel, operations, door.get());
  leave_running("door", [door = std::move(door), session = std::move(session)] {
    fuse_session_loop(session.get());
  });
  return path;
}

}  // namespace specreds
