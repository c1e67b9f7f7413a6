// Records in an image's metadata, which `rbd image-meta` shows. None takes the image's lock.
#pragma once

#include "base/json.h"
#include "ceph/connection.h"

namespace specreds {

/// It is there while the image is half written, by a restore or an adoption. No monitor starts a
/// service on it. Its "work" says which, and its "command" finishes that.
inline constexpr const char* kUnfinishedNote = "specreds.unfinished";

// These throw Error.

/// Null if there is none.
Json read_note(Connection& connection, const ImageInfo& info, const std::string& key);
/// Adds the version. Null removes the note.
void write_note(Connection& connection, const ImageInfo& info, const std::string& key,
                const Json& note);
/// Throws EUCLEAN if the image has kUnfinishedNote.
void require_finished(Connection& connection, const ImageInfo& info);

}  // namespace specreds
