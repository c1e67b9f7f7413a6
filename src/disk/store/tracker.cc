#include "disk/store/tracker.h"

#include "base/error.h"
#include "disk/store/stock_transaction.h"

namespace specreds {
namespace {

/// Each further attempt means that somebody else has changed the header.
constexpr int kMaxStockAttempts = 200;

}  // namespace

void Tracker::fail_with(int result) const {
  switch (-result) {
    case EPERM:
      fail(EPERM,
           "this Ceph user may not use the tracker of {}: it needs the caps osd 'profile rbd'",
           image_);
    case EPROTONOSUPPORT:
      fail(EPROTONOSUPPORT, "{} was last used by a newer SpecREDS: upgrade {}", image_,
           connection_.uses_class() ? "the OSDs' class" : "this machine");
    case EBADMSG:
      fail(EBADMSG, "the SpecREDS record of {} is damaged", image_);
    default:
      fail(-result, "cannot reach the tracker of {}: {}", image_, errno_text(-result));
  }
}

cls::Record Tracker::get() {
  if (connection_.uses_class()) {
    librados::ObjectReadOperation operation;
    ceph::bufferlist reply;
    cls::add_get(operation, reply);
    const int result = connection_.pool().operate(header_, &operation, nullptr);
    try {
      if (result >= 0) return cls::decode<cls::Record>(reply.to_str());
    } catch (const cls::NewerVersion&) {
      fail(EPROTONOSUPPORT, "the OSDs of {} run a newer SpecREDS: upgrade this machine", image_);
    }
    if (!class_is_missing(result)) fail_with(result);
    connection_.do_without_class();
  }
  cls::Record record;
  const int result = cls::or_errno([&] {
    ObjectCopy copy;
    const int copied = copy_header(connection_.pool(), header_, copy);
    StockTransaction header(copy);
    if (copied >= 0) record = cls::read_record(header);
    return copied;
  });
  if (result < 0) fail_with(result);
  return record;
}

int Tracker::execute(const Update& update) {
  int result = -EOPNOTSUPP;
  if (connection_.uses_class()) result = through_class(update);
  if (class_is_missing(result)) {
    connection_.do_without_class();
    result = cls::or_errno([&] { return with_stock_operations(update); });
  }
  switch (-result) {
    case EAGAIN:
    case EALREADY:
    case EBUSY:
    case ECONNABORTED:
    case EINPROGRESS:
    case EMLINK:
    case ENOENT:
    case ESTALE:
      return result;
    default:
      if (result < 0) fail_with(result);
      return result;
  }
}

int Tracker::through_class(const Update& update) {
  librados::ObjectWriteOperation operation;
  ceph::bufferlist reply;
  cls::add_call(operation, cls::kAlwaysAnswersMethod, "", nullptr);
  cls::add_call(operation, update.method, update.input, &reply);
  const int result = commit(operation, update);
  if (result < 0) return cls::result_from_wire(result);
  if (reply.length() != 1) fail(EPROTO, "the tracker of {} sent no answer", image_);
  return reply[0];
}

int Tracker::with_stock_operations(const Update& update) {
  for (int attempt = 0; attempt < kMaxStockAttempts; ++attempt) {
    ObjectCopy copy;
    if (const int copied = copy_header(connection_.pool(), header_, copy); copied < 0)
      return copied;
    StockTransaction header(copy);
    // A refusal needs no write: it is what the class would have said at the moment of the read.
    const int decision = cls::update_record(header, update.rule);
    if (decision < 0) return decision;
    const int result = commit(header.operation(), update);
    if (!StockTransaction::was_stale(result)) return result < 0 ? result : decision;
  }
  fail(ETIMEDOUT, "cannot update the tracker of {}: other clients keep changing its header",
       image_);
}

int Tracker::commit(librados::ObjectWriteOperation& operation, const Update& update) {
  if (update.removes_lock) operation.rmxattr(cls::kLockXattr);
  // FULL_TRY: an abort frees space, so it must get through to a full pool.
  return connection_.pool().operate(header_, &operation,
                                    librados::OPERATION_RETURNVEC | librados::OPERATION_FULL_TRY);
}

std::string Tracker::lock_bytes() {
  ceph::bufferlist bytes;
  const int result = connection_.pool().getxattr(header_, cls::kLockXattr, bytes);
  if (result != -ENODATA) check(result, "cannot read the lock of {}", image_);
  return bytes.to_str();
}

}  // namespace specreds
