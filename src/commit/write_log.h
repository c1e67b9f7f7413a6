// A disk's write log: a ring of batches in one RADOS object beside the image's header.
//
// Each append checks the record and the head, and moves the head, in one transaction. So any number
// may be in flight, what survives is a prefix, and changing the record fences whoever appends.
#pragma once

#include "ceph/connection.h"
#include "ceph/sequencer.h"
#include "replica/log_state.h"

namespace specreds::commit {

using namespace replica;  // NOLINT(google-build-using-namespace)

/// Calls without a callback block, and throw Error. A change gets ECANCELED if the log is no longer
/// as `seen`. Callbacks run on Ceph's thread, and must have run before this is destroyed.
class WriteLog {
 public:
  WriteLog(std::unique_ptr<Connection> connection, ImageInfo info);
  /// Throws ENOENT if there is no such image.
  static WriteLog open(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec);

  LogHeader header();
  void header(std::function<void(int, const LogHeader&)> done);
  /// The batches from `from` to the head. ECANCELED if they have been trimmed and overwritten.
  std::vector<Batch> read(const LogHeader& seen, Position from);

  /// The caller sees to it that the ring has room. With `tail`, it also trims.
  void append(const LogHeader& seen, Position start, const ceph::bufferlist& bytes,
              std::optional<Position> tail, Done done);

  // These bring `seen` up to date.
  void set_state(LogHeader& seen, const LogState& state);
  void trim(LogHeader& seen, Position tail);
  /// Also makes the log, or puts it to use again. The head too must be as seen.
  void rewrite(LogHeader& seen, const LogState& state, Position tail, Position head);
  /// The image is plain again. The record stays only if there is another site.
  void end(const LogHeader& seen);

  void note_copied(const LogHeader& seen, std::uint64_t objects, Done done);
  void set_settings(const LogSettings& settings);

  [[nodiscard]] Connection& connection() { return *connection_; }
  [[nodiscard]] const ImageInfo& info() const { return info_; }

 private:
  using Attributes = std::map<std::string, ceph::bufferlist>;
  [[nodiscard]] LogHeader parse(const Attributes& attributes) const;
  void change(librados::ObjectWriteOperation& operation);

  std::unique_ptr<Connection> connection_;
  ImageInfo info_;
  std::string object_;
};

/// The image's log, or nothing if there is no such image.
std::optional<WriteLog> find_log(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec);

}  // namespace specreds::commit
