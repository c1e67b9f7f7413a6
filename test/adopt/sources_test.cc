#include "adopt/sources.h"

#include <gtest/gtest.h>

#include "base/error.h"

namespace specreds::adopt {
namespace {

// Debian 12's Docker has no subpaths, so this is how a later one describes such a container.
TEST(Adopt, RefusesAPartOfAVolumeBeforeItAsksDockerForAnything) {
  const Json container = Json::parse(R"({"HostConfig": {"Mounts": [
      {"Type": "volume", "Target": "/data", "VolumeOptions": {"Subpath": "db"}}]}})");
  Docker absent({"/nonexistent/docker.sock"}, {});
  std::vector<std::string> left_out;
  try {
    survey_sources(absent, container, left_out);
    ADD_FAILURE() << "it was accepted";
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), EOPNOTSUPP);
    EXPECT_NE(std::string(error.what()).find("a part of a volume at /data"), std::string::npos);
  }
}

}  // namespace
}  // namespace specreds::adopt
