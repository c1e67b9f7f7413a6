#include "ceph/notes.h"

#include "base/error.h"
#include "base/text.h"
#include "ceph/rbd_class.h"

namespace specreds {
namespace {

constexpr int kNoteVersion = 1;

}  // namespace

Json read_note(Connection& connection, const ImageInfo& info, const std::string& key) {
  ceph::bufferlist reply;
  const int result = rbd_class::call(connection.pool(), info.header_object(), "metadata_get",
                                     rbd_class::arguments(key), reply);
  if (result == -ENOENT) return nullptr;
  check(result, "cannot read the metadata of {}", info.spec.str());
  std::string text;
  rbd_class::unpack(reply, text);
  return parse_versioned(text, kNoteVersion, fmt::format("{} of {}", key, info.spec.str()));
}

void write_note(Connection& connection, const ImageInfo& info, const std::string& key,
                const Json& note) {
  Json versioned{{"version", kNoteVersion}};
  if (!note.is_null()) versioned.update(note);
  ceph::bufferlist input = note.is_null()
                               ? rbd_class::arguments(key)
                               : rbd_class::arguments(std::uint32_t{1}, key, to_text(versioned));
  librados::ObjectWriteOperation operation;
  operation.assert_exists();
  operation.exec("rbd", note.is_null() ? "metadata_remove" : "metadata_set", input);
  check(connection.pool().operate(info.header_object(), &operation),
        "cannot change the metadata of {}", info.spec.str());
}

void require_finished(Connection& connection, const ImageInfo& info) {
  const Json note = read_note(connection, info, kUnfinishedNote);
  if (note.is_null()) return;
  fail(EUCLEAN, "{} is half written, because its {} has not ended; to finish that, run: {}",
       info.spec.str(), one_line(note.value("work", "")), one_line(note.value("command", "")));
}

}  // namespace specreds
