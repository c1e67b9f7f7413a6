// The engines that cannot be installed here, as stand-ins that only say their version.
#include "hosts/docker.h"

#include <gtest/gtest.h>
#include <httplib.h>

#include "base/error.h"
#include "base/json.h"
#include "base/random.h"

namespace specreds {
namespace {

void with_engine(httplib::Server& engine, const char* oldest, const char* newest,
                 const char* product, const std::function<void(Docker&)>& use) {
  const std::string socket =
      std::filesystem::temp_directory_path() / fmt::format("engine-{}", random_id());
  engine.Get("/version", [&](const auto& /*request*/, auto& response) {
    response.body = to_text({{"MinAPIVersion", oldest},
                             {"ApiVersion", newest},
                             {"Components", Json::array({{{"Name", product}}})}});
  });
  engine.set_address_family(AF_UNIX).set_keep_alive_max_count(1).bind_to_port(socket, 1);
  const std::jthread serving([&] { engine.listen_after_bind(); });
  const std::shared_ptr<void> stop(nullptr, [&](void*) {
    engine.stop();
    std::filesystem::remove(socket);
  });
  Docker docker({socket}, {});
  use(docker);
}

/// The path and the body with which it is asked to create a container.
std::pair<std::string, Json> creation_on(const char* oldest, const char* newest,
                                         const char* product = "Engine") {
  std::pair<std::string, Json> creation;
  httplib::Server engine;
  engine.Post(".*", [&](const auto& request, auto& response) {
    if (request.path.ends_with("/containers/create"))
      creation = {request.path, parse_json(request.body, "it")};
    response.body = "{}";
  });
  with_engine(engine, oldest, newest, product,
              [](Docker& docker) { docker.start({"db", 1}, {.image = "image", .port = 1}, {}); });
  return creation;
}

TEST(Docker, NegotiatesTheApiAndPutsTheMacAddressWhereThatVersionWantsIt) {
  const std::string mac = InstanceName{"db", 1}.mac_address();
  auto [path, body] = creation_on("1.12", "1.41");
  EXPECT_EQ(path, "/v1.41/containers/create");
  EXPECT_EQ(body["MacAddress"], mac);
  std::tie(path, body) = creation_on("1.44", "1.52");
  EXPECT_EQ(path, "/v1.44/containers/create");
  EXPECT_EQ(body["NetworkingConfig"]["EndpointsConfig"]["bridge"]["MacAddress"], mac);
  EXPECT_EQ(creation_on("1.50", "1.60").first, "/v1.50/containers/create");
  EXPECT_THROW(creation_on("1.12", "1.40"), Error);
}

TEST(Docker, RefusesPodmanByName) {
  try {
    creation_on("1.24", "1.41", "Podman Engine");
    FAIL();
  } catch (const Error& error) {
    EXPECT_NE(std::string(error.what()).find("Podman's socket"), std::string::npos);
  }
}

TEST(Docker, TakesAMissingHoldForAReleaseOnlyOnceTheDiskIsTheParent) {
  httplib::Server engine;
  std::atomic<const char*> phase = "child";
  engine.Get(".*/volumes/specreds.status", [&](const auto& /*request*/, auto& response) {
    response.body =
        to_text({{"Status", {{"volumes", {{"specreds-db-1", {{"phase", phase.load()}}}}}}}});
  });
  with_engine(engine, "1.12", "1.41", "Engine", [&](Docker& docker) {
    EXPECT_THROW(docker.release({"db", 1}), Error);
    phase = "parent";
    EXPECT_NO_THROW(docker.release({"db", 1}));
  });
}

TEST(Docker, KnowsOnlyItsOwnNames) {
  EXPECT_EQ(InstanceName::parse("specreds-my-db-12"), (InstanceName{"my-db", 12}));
  for (const char* other : {"specreds-db", "specreds--1", "specreds-db-01", "specreds-db-1x",
                            "db-1", "specreds-db-1.hold"}) {
    EXPECT_FALSE(InstanceName::parse(other)) << other;
  }
}

}  // namespace
}  // namespace specreds
