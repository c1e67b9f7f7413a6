#include "disk/tracker.h"

#include "base/error.h"

namespace specreds {

void fail_class_call(int result, const std::string& subject) {
  switch (-result) {
    case EOPNOTSUPP:
    case EPERM:
      fail(-result,
           "the OSD that holds {} will not run the specreds class: install libcls_specreds.so in "
           "its osd_class_dir, add 'specreds' to both osd_class_load_list and "
           "osd_class_default_list, and restart it (the Ceph user needs osd 'profile rbd')",
           subject);
    case EPROTONOSUPPORT:
      fail(-result, "{} was last used by a newer SpecREDS: upgrade the OSDs' class", subject);
    case EBADMSG:
      fail(-result, "the SpecREDS record of {} is damaged", subject);
    default:
      fail(-result, "cannot reach the tracker of {}: {}", subject, errno_text(-result));
  }
}

cls::Record Tracker::get() {
  librados::ObjectReadOperation operation;
  ceph::bufferlist reply;
  cls::add_call(operation, cls::Get{}, &reply);
  const int result = pool_.operate(header_, &operation, nullptr);
  if (result < 0) fail_class_call(result, image_);
  try {
    return cls::decode<cls::Record>(reply.to_str());
  } catch (const cls::NewerVersion&) {
    fail(EPROTONOSUPPORT, "the OSDs of {} run a newer SpecREDS: upgrade this machine", image_);
  }
}

int Tracker::execute(librados::ObjectWriteOperation& operation, const ceph::bufferlist& reply) {
  // FULL_TRY: an abort frees space, so it must get through to a full pool.
  const int result = pool_.operate(header_, &operation,
                                   librados::OPERATION_RETURNVEC | librados::OPERATION_FULL_TRY);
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
      if (result < 0) fail_class_call(result, image_);
  }
  if (reply.length() != 1) fail(EPROTO, "the tracker of {} sent no answer", image_);
  return reply[0];
}

std::string Tracker::lock_bytes() {
  ceph::bufferlist bytes;
  const int result = pool_.getxattr(header_, cls::kLockXattr, bytes);
  if (result != -ENODATA) check(result, "cannot read the lock of {}", image_);
  return bytes.to_str();
}

}  // namespace specreds
