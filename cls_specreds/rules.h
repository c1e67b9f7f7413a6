// The tracker's decisions, free of I/O. The OSD loads the record, applies one request, and stores
// the record again unless the result is negative (an errno).
//
//            Begin            Seal              Collapse
//     idle --------> begun --------> sealed ----------------> promoted: clean, and asked to
//                      |                |                        `-> unfolded, until ReportFold
//                      `----------------+-------------------> discarded: dirty, or aborted
//                                                                `-> until ForgetDiscarded
//
// The invariant behind promotion: while a speculation is sealed and clean, no parent may write.
#pragma once

#include <string_view>

#include "cls_specreds/record.h"
#include "cls_specreds/requests.h"

namespace specreds::cls {

struct Header {
  Record record;
  std::string_view lock;                    ///< The lock xattr; empty if there is none.
  std::optional<std::uint64_t> size_bytes;  ///< The image's.
};

/// Comes before every request. Seal removed the lock xattr, and unlocking leaves one behind, so its
/// presence proves that somebody has held the lock since. An image without a lock can still show
/// that it was resized.
void notice_stock_clients(Header& header);

/// A final speculation deposes the parent here.
/// -EBUSY: another speculation is open. -ESTALE: not the next generation. -EMLINK: too many
/// generations await folding or deletion.
int apply(Header& header, const Begin& request);

/// The generation takes the image's size, which the parent could change until it was fenced.
/// -ESTALE: the generation is over. -EALREADY: sealed before; an error, so that a repeat does not
/// remove the lock again. -EAGAIN: the lock or the dirty bit is not what the caller saw.
int apply(Header& header, const Seal& request);

/// 1 if the address is now the registered writer, and 0 if it may only read.
/// -ESTALE: deposed, or `replaces` is out of date. -EBUSY: a final speculation is open.
/// -ECONNABORTED: the session's writer was fenced, and not by a super.
int apply(Header& header, const AttachParent& request);

/// The parent has no write in flight and will send none. Succeeds if it was deposed.
int apply(Header& header, const ReleaseParent& request);

/// Makes sure that the child cannot be promoted, so that its successor may fence it.
/// -ESTALE: the generation is over. -EAGAIN: the child is another.
int apply(Header& header, const EvictChild& request);

/// -ESTALE: the generation is over. -EINPROGRESS: not sealed. -EAGAIN: another child came between.
int apply(Header& header, const AttachChild& request);

/// -ESTALE: the generation is over, or the session is not its child.
int apply(Header& header, const ReleaseChild& request);

/// 1 if the generation is promoted and 0 if it is discarded, now or before.
/// -EINPROGRESS: not sealed, or an evicted child is not fenced yet. -ENOENT: not begun.
/// -ESTALE: a later generation has been promoted.
int apply(Header& header, const Collapse& request);

/// -ESTALE: the session is not the registered writer.
int apply(Header& header, const ReportFold& request);

int apply(Header& header, const ForgetDiscarded& request);

}  // namespace specreds::cls
