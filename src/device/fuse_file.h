// A disk as the only file of a FUSE file system.
#pragma once

#include <memory>
#include <string>

#include "base/files.h"
#include "commit/backing.h"
#include "device/request_log.h"

struct fuse_lowlevel_ops;
struct fuse_session;

namespace specreds {

/// A FUSE file system that is mounted at no path. It ends when the last descriptor of it or of its
/// file is closed, so there is never a mount to clean up.
struct FuseMount {
  Descriptor channel;  ///< For serve_file().
  Descriptor root;

  static FuseMount create();
};

/// Throws Error. The operations get `context` as their user data.
std::shared_ptr<fuse_session> start_fuse_session(const Descriptor& channel,
                                                 const fuse_lowlevel_ops& operations,
                                                 void* context);

/// Answers the kernel, with many requests in flight, until the file system ends. Then closes the
/// disk.
void serve_file(Descriptor channel, const std::string& file_name, Backing& disk, RequestLog& log);

}  // namespace specreds
