// What is done to a replica's image as a whole. The calls block, and throw Error.
#pragma once

#include "commit/write_log.h"

namespace specreds::commit {

/// Makes the image if there is none. Throws EEXIST if it is not this pair's, and is not blank.
WriteLog open_replica(const Cluster& cluster, const std::shared_ptr<librados::Rados>& rados,
                      const ImageInfo& source, std::uint64_t pair);

// A copy leaves the replica in no usable state until it ends, so a snapshot keeps the last one.
// These go by its id, which is never 0. Its name may have passed to another.
std::uint64_t find_last_whole(WriteLog& replica);
std::uint64_t keep_last_whole(WriteLog& replica);
void drop_last_whole(WriteLog& replica, std::uint64_t id);
/// Nobody may have the image open. Without `id`, any snapshot of that name will do. Returns the id.
std::uint64_t go_back_to_last_whole(WriteLog& replica, std::optional<std::uint64_t> id);

}  // namespace specreds::commit
