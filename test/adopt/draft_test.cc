#include <gtest/gtest.h>

#include "adopt/application.h"
#include "adopt/placement.h"
#include "config/section.h"

namespace specreds::adopt {
namespace {

Json container_running(const Words& words, const Words& variables = {}) {
  return {{"Path", "entrypoint"}, {"Args", words}, {"Config", {{"Env", variables}}}};
}

std::string hazards_of(const Words& words, const Words& files, const std::string& settings = {}) {
  const std::vector<Source> sources{{.file_names = files, .settings = settings}};
  return fmt::format("{}",
                     fmt::join(Application(container_running(words), sources).hazards(), "\n"));
}

bool has(const std::string& text, const char* words) {
  return text.find(words) != std::string::npos;
}

TEST(Adopt, FindsPostgresSettingsThatAreNotCrashSafeWhereverTheyAreSet) {
  const Words files{"/pgdata/postgresql.auto.conf"};
  EXPECT_EQ(hazards_of({"postgres"}, files, "#fsync = off\nfsync = on # not off\n"), "");
  EXPECT_TRUE(has(hazards_of({"postgres", "-c", "fsync=off"}, files), "fsync is off"));
  EXPECT_TRUE(has(hazards_of({"postgres", "-F"}, files), "fsync is off"));
  EXPECT_TRUE(has(hazards_of({"--full-page-writes=false"}, files), "full_page_writes is off"));
  EXPECT_TRUE(has(hazards_of({}, files, "synchronous_commit = 'off'\r\n"), "synchronous_commit"));
  EXPECT_EQ(hazards_of({"-cfsync=on"}, files, "fsync = off\n"), "");
}

TEST(Adopt, FindsThoseOfMariadbAndRedis) {
  const Words safe{"--log-bin", "--sync-binlog=1"};
  EXPECT_EQ(hazards_of(safe, {"/ibdata1"}), "");
  EXPECT_TRUE(has(hazards_of({}, {"/ibdata1"}), "sync_binlog=1"));
  EXPECT_TRUE(
      has(hazards_of(safe, {"/ibdata1"}, "[mysqld]\nskip-innodb-doublewrite\n"), "doublewrite"));
  EXPECT_TRUE(has(hazards_of(safe, {"/ibdata1"}, "innodb_flush_log_at_trx_commit=2"), "is not 1"));
  EXPECT_TRUE(has(hazards_of(safe, {"/ibdata1", "/shop/t.MYD"}), "MyISAM"));
  EXPECT_TRUE(
      has(hazards_of({"redis-server", "--appendonly", "yes"}, {}), "appendfsync is not always"));
  EXPECT_EQ(hazards_of({"valkey-server", "--appendonly yes"}, {}, "appendfsync always\n"), "");
  EXPECT_TRUE(has(hazards_of({"other"}, {}), "not one that SpecREDS knows"));
}

TEST(Adopt, ReadsAScriptBehindAnEntrypointAndKnowsWhatAStopWouldLose) {
  const std::vector<Source> none;
  const Application saving(container_running({"sh", "-c", "redis-server --port 7000"}), none);
  EXPECT_EQ(saving.port(), 7000);
  EXPECT_TRUE(saving.saves_as_it_stops() && !saving.is_only_in_memory());
  EXPECT_TRUE(has(saving.hazards().at(0), "CONFIG SET appendonly yes"));
  EXPECT_TRUE(
      Application(container_running({"redis-server", "--save", ""}), none).is_only_in_memory());
  EXPECT_EQ(hazards_of({}, {"/ibdata1", "/mysql.ibd"}), "");
}

TEST(Adopt, QuestionsAPortThatTheContainerDoesNotHave) {
  Json container = container_running({});
  container["HostConfig"]["PortBindings"]["5432/tcp"] = Json::array({{{"HostPort", "5544"}}});
  Draft draft;
  EXPECT_THROW(draft_ports({}, container, 5544, {}, draft), Error);
  draft_ports({}, container, 5432, {}, draft);
  EXPECT_TRUE(draft.warnings.empty());
  draft_ports({}, container, 99, {}, draft);
  EXPECT_TRUE(has(draft.warnings.at(0), "neither publishes nor exposes the port 99"));
}

TEST(Adopt, GivesTheProbeThePasswordWhereverItWas) {
  const std::vector<Source> sources{{.file_names = {"/ibdata1"}},
                                    {.target = "/run/secrets/root",
                                     .fate = Source::Fate::kSent,
                                     .entry = "root",
                                     .files = {{.path = "root", .content = "from a file\n"}}}};
  Draft draft;
  Application(container_running({}, {"MYSQL_ROOT_PASSWORD_FILE=/run/secrets/root"}), sources)
      .draft_probe(draft);
  EXPECT_EQ(draft.secrets["probe-password"], "from a file");

  const std::vector<Source> none;
  const Application redis(
      container_running({"redis-server", "--port", "7000", "--requirepass", "$P"}, {"P=sesame"}),
      none);
  redis.draft_probe(draft);
  EXPECT_EQ(draft.secrets["probe-password"], "sesame");
  EXPECT_EQ(redis.port(), 7000);
}

TEST(Adopt, KeepsSecretsOutOfTheBlockAndAllOtherTextAsItIs) {
  Draft draft{.directory = "/d"};
  const std::string odd = "a \"b\" \\ \n\x7f\t\u00e9 ]]";
  draft.service["env"] = {{"PASSWORD", draft.setting("PASSWORD", "hidden1")}, {"a.b", odd}};
  draft.service["command"] =
      draft.command("command", {"run", "--requirepass", "hidden2", "--api-token=hidden3",
                                "-phidden4", "x=hidden1", "db://me:hidden5@there",
                                "login --password hidden6", "--key-buffer-size=16M"});
  draft.service["more"] = {{"a", draft.setting("REDIS_ARGS", "--requirepass hidden7")},
                           {"b", draft.setting("NEO4J_AUTH", "me/hidden8")},
                           {"c", draft.setting("backup", "mysqldump -phidden9")},
                           {"d", draft.command("d", {"--masterauth", "hidden0"})}};
  const std::string block = draft.block();
  EXPECT_FALSE(has(block, "hidden")) << block;
  const toml::table parsed = parse_toml(block, "block");
  EXPECT_EQ(parsed["service"][0]["env"]["a.b"], odd);
  EXPECT_EQ(parsed["service"][0]["command"][2]["file"], "/d/secrets/command-2");
  EXPECT_EQ(parsed["service"][0]["command"][8], "--key-buffer-size=16M");
}

}  // namespace
}  // namespace specreds::adopt
