#include "volume/space_record.h"

#include "base/files.h"
#include "base/json.h"

namespace specreds {
namespace {

constexpr int kSpaceRecordVersion = 1;

std::filesystem::path space_record_path(const std::string& volume) {
  return std::filesystem::path("/run/specreds/space") / (volume + ".json");
}

}  // namespace

std::optional<Space> recorded_space(const std::string& volume) {
  try {
    const auto path = space_record_path(volume);
    return Space::within(parse_versioned(read_file(path), kSpaceRecordVersion, path.native()));
  } catch (const std::exception&) {
    return std::nullopt;
  }
}

void record_space(const std::string& volume, const Space& space) {
  if (recorded_space(volume) == space) return;
  try {
    const auto path = space_record_path(volume);
    std::filesystem::create_directories(path.parent_path());
    replace_file(path, to_text({{"version", kSpaceRecordVersion}, {"space", space.to_json()}}),
                 Durability::kUntilReboot);
  } catch (const std::exception&) {
    forget_space(volume);  // An old figure would pass for a new one.
  }
}

void forget_space(const std::string& volume) {
  std::error_code ignored;
  std::filesystem::remove(space_record_path(volume), ignored);
}

}  // namespace specreds
