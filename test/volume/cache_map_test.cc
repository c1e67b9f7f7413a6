#include "volume/cache_map.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <gtest/gtest.h>

#include "base/error.h"

namespace specreds {
namespace {

TEST(Format, CacheMapVersion1) {
  const std::string golden = R"({"version":1,"files":[["a",[[0,1]]],["b/c",[[2,4],[9,10]]]]})";
  const CacheMap map{{{"a", {{0, 1}}}, {"b/c", {{2, 4}, {9, 10}}}}};
  EXPECT_EQ(map.encode(), golden);
  EXPECT_EQ(CacheMap::decode(golden).files, map.files);
  for (const char* bad : {R"({"version":2,"files":[]})", R"({"version":1,"files":[["a",[[1,1]]]]})",
                          R"({"version":1,"files":[["a",[[0,-1]]]]})", R"({"version":1})", "["}) {
    EXPECT_ANY_THROW(CacheMap::decode(bad)) << bad;
  }
}

TEST(CacheMap, OneThatIsTooLongKeepsItsLargestFiles) {
  CacheMap map;
  for (std::uint64_t i = 1; i < 1000; ++i) map.files.push_back({std::string(999, 'x'), {{0, i}}});
  const CacheMap kept = CacheMap::decode(map.encode());
  EXPECT_LT(kept.files.size(), map.files.size());
  EXPECT_EQ(kept.files.back(), map.files.back());
}

TEST(CacheMap, APathLeadsOnlyToAPlainFileOfTheDisk) {
  namespace fs = std::filesystem;
  const fs::path root = fs::path(testing::TempDir()) / fmt::format("cache-map-{}", getpid());
  fs::create_directories(root / "disk/directory");
  replace_file(root / "disk/directory/file", "x");
  replace_file(root / "outside", "x");
  fs::create_symlink("directory", root / "disk/link");
  ASSERT_EQ(mkfifo((root / "disk/pipe").c_str(), 0600), 0);
  const auto disk = Descriptor::open(root / "disk", O_PATH);
  EXPECT_EQ(open_plain_file(disk.get(), "directory/file").read_all(1, "it"), "x");
  for (const std::string path : {"../outside", "link/file", "pipe", "directory", "absent", ""})
    EXPECT_LT(open_plain_file(disk.get(), path).get(), 0) << path;
  EXPECT_LT(open_plain_file(disk.get(), root / "outside").get(), 0);
  fs::remove_all(root);
}

}  // namespace
}  // namespace specreds
