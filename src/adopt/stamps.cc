#include "adopt/stamps.h"

#include "base/text.h"
#include "base/wait.h"

namespace specreds::adopt {
namespace {

constexpr std::size_t kMaxStamps = 2'000'000;
constexpr std::size_t kMaxChanged = 20'000;
/// Two changes within one tick of a file system's clock leave the same stamp.
constexpr auto kLongestTick = 1100ms;

/// Each is INODE:TIME/PATH. False if some may be missing.
bool list_stamps(Workshop& workshop, const std::string& place,
                 const std::function<void(std::string_view)>& on_stamp) {
  std::string rest;
  auto on_output = [&](std::string_view bytes) {
    rest += bytes;
    std::size_t start = 0;
    for (std::size_t end = 0; (end = rest.find('\0', start)) != std::string::npos; start = end + 1)
      on_stamp(std::string_view(rest).substr(start, end - start));
    rest.erase(0, start);
  };
  return workshop.attempt({"find", place, "-type", "f", "-printf", R"(%i:%C@/%P\0)"}, on_output)
             .status == 0;
}

/// These write a mapped page back as read-only, and set the time at the next write to it.
bool stamps_every_change(Workshop& workshop, const std::string& place) {
  // The first line is for the root, and the others for whatever is mounted below it.
  const auto found =
      split(workshop.attempt({"findmnt", "--noheadings", "--submounts", "--output=FSTYPE", place})
                .output);
  return found.size() == 1 && (found[0] == "ext4" || found[0] == "xfs" || found[0] == "btrfs");
}

}  // namespace

std::optional<Stamps> Stamps::take(Workshop& workshop, const std::string& place) {
  if (!stamps_every_change(workshop, place)) return std::nullopt;
  Stamps stamps;
  stamps.place_ = place;
  // A file that is missed here only counts as changed.
  (void)list_stamps(workshop, place, [&](std::string_view stamp) {
    if (stamps.hashes_.size() < kMaxStamps) stamps.hashes_.insert(stable_hash(stamp));
  });
  std::this_thread::sleep_for(kLongestTick);
  workshop.run({"sync", "--file-system", place});
  return stamps;
}

std::optional<std::vector<std::string>> Stamps::changed(Workshop& workshop) const {
  std::vector<std::string> paths;
  bool can_name = true;
  const bool is_whole = list_stamps(workshop, place_, [&](std::string_view stamp) {
    std::string path(stamp.substr(stamp.find('/') + 1));
    if (hashes_.contains(stable_hash(stamp)) && !forgotten_.contains(path)) return;
    can_name &= paths.size() < kMaxChanged && printable(path) == path;
    if (can_name) paths.push_back(std::move(path));
  });
  return is_whole && can_name ? std::optional(std::move(paths)) : std::nullopt;
}

}  // namespace specreds::adopt
