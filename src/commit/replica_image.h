// What the active site does to the replica's image itself. The calls block, and throw Error.
#pragma once

#include "commit/write_log.h"

namespace specreds::commit {

inline constexpr const char* kLastWholeSnapshot = "specreds-before-copy";

/// Makes the image if there is none. Throws EEXIST if it is not this pair's, and is not blank.
WriteLog open_replica(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
                      const ImageInfo& source, std::uint64_t pair);

/// A copy leaves the replica in no usable state until it ends, so the last one is kept meanwhile.
void keep_last_whole(WriteLog& replica);
void drop_last_whole(WriteLog& replica);

}  // namespace specreds::commit
