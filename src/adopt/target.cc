#include "adopt/target.h"

#include "base/error.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "ceph/notes.h"
#include "disk/superposition.h"

namespace specreds::adopt {
namespace {

constexpr const char* kAdoptionNote = "specreds.adoption";
/// The watch of a host that has died lasts 30 s.
constexpr auto kUnusedLimit = 45s;

}  // namespace

Target::Target(const Cluster& cluster, std::shared_ptr<librados::Rados> rados,
               const ImageSpec& spec, const std::string& container_id)
    : cluster_(cluster), connection_(std::move(rados), spec) {
  if (find_id(connection_).empty()) return;
  info_ = describe(connection_);
  require_supported(connection_, *info_);
  const Json note = read_note(connection_, *info_, kAdoptionNote);
  if (note.is_null() ? !Superposition(cluster, spec, connection_.shared_rados()).is_blank()
                     : note.at("container") != container_id) {
    fail(EEXIST, "{} holds other data, and is left alone; choose another --disk", spec.str());
  }
  if (note.is_null()) return;
  progress_ = {container_id,           note.at("service"),    note.at("restart_policy"),
               note.at("was_running"), note.at("made_image"), note.at("formatted")};
  progress_->http_path = note.at("http_path");
  if (note.at("copied_as_of").is_string()) progress_->copied_as_of = note.value("copied_as_of", "");
}

void Target::require_unused() {
  if (!wait_until(
          kUnusedLimit, [&] { return watchers_of(connection_, info_.value()).empty(); }, 500ms))
    fail(EBUSY, "{0} is in use; see: rbd status {0}", info_->spec.str());
}

void Target::resize(std::uint64_t size_bytes) {
  require_unused();
  librbd::Image image;
  connection_.open_image(image, false, info_->id);
  check(image.resize(size_bytes), "cannot resize {}", info_->spec.str());
  info_->size_bytes = size_bytes;
}

void Target::begin(Progress progress, std::uint64_t size_bytes, const std::string& command) {
  const ImageSpec& spec = connection_.spec();
  if (!info_) {
    librbd::ImageOptions defaults;
    check(librbd::RBD().create4(connection_.pool(), spec.name.c_str(), size_bytes, defaults),
          "cannot create {}", spec.str());
    info_ = describe(connection_);
    progress.made_image = true;
  }
  write_note(connection_, *info_, kUnfinishedNote, {{"work", "adoption"}, {"command", command}});
  const bool may_be_half_formatted = progress_ && !progress_->formatted;
  save(progress);
  if (may_be_half_formatted) resize(0);
  if (info_->size_bytes < size_bytes) resize(size_bytes);
}

void Target::save(const Progress& progress) {
  write_note(connection_, info_.value(), kAdoptionNote,
             {{"container", progress.container_id},
              {"service", progress.service},
              {"restart_policy", progress.restart_policy},
              {"was_running", progress.was_running},
              {"made_image", progress.made_image},
              {"formatted", progress.formatted},
              {"http_path", progress.http_path},
              {"copied_as_of", progress.copied_as_of ? Json(*progress.copied_as_of) : Json()}});
  progress_ = progress;
  const Json unfinished = read_note(connection_, *info_, kUnfinishedNote);
  if (progress.copied_as_of && !unfinished.is_null() && unfinished.at("work") == "adoption")
    write_note(connection_, *info_, kUnfinishedNote, nullptr);
}

std::string Target::discard() {
  const ImageSpec& spec = connection_.spec();
  require_unused();
  // Once it is whole, anything may have used it.
  if (progress_.value().copied_as_of) {
    check(librbd::RBD().trash_move(connection_.pool(), spec.name.c_str(), 0),
          "cannot move {} to the trash", spec.str());
    return "is in Ceph's trash, which `rbd trash ls " + spec.pool + "` lists";
  }
  if (progress_->made_image) {
    check(librbd::RBD().remove(connection_.pool(), spec.name.c_str()), "cannot remove {}",
          spec.str());
    return "is removed";
  }
  const std::uint64_t size = info_->size_bytes;
  resize(0);
  resize(size);
  for (const char* key : {kUnfinishedNote, kAdoptionNote})
    write_note(connection_, *info_, key, nullptr);
  return "is blank again";
}

}  // namespace specreds::adopt
