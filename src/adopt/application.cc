#include "adopt/application.h"

#include <charconv>

#include "base/text.h"

namespace specreds::adopt {
namespace {

bool is_off(const std::string& value) {
  const std::string upper = in_capitals(value);
  return upper == "OFF" || upper == "FALSE" || upper == "NO" || upper == "0";
}

}  // namespace

Application::Application(const Json& container, const std::vector<Source>& sources,
                         const Words& processes)
    : sources_(sources), environment_(environment_of(container.at("Config"))) {
  Words words{member<std::string>(container, "Path")};
  for (const std::string& argument : member<Words>(container, "Args")) {
    const bool is_script =
        words.back() == "-c" && words.size() > 1 && words.end()[-2].ends_with("sh");
    for (const std::string& word : is_script ? split(argument) : Words{argument})
      words.push_back(word);
  }
  // A script may hide the program that it starts.
  Words names = words;
  for (const std::string& process : processes)
    names.push_back(process.substr(0, process.find(' ')));
  auto runs = [&](const Words& programs) {
    return std::any_of(names.begin(), names.end(), [&](const std::string& word) {
      return std::count(programs.begin(), programs.end(), word.substr(word.rfind('/') + 1)) > 0;
    });
  };
  if (has_file("/postgresql.auto.conf")) {
    kind_ = Kind::kPostgres;
  } else if (has_file("/ibdata1")) {
    kind_ = Kind::kMysql;
  } else if (runs({"redis-server", "valkey-server"}) || has_file(".aof") || has_file("/dump.rdb")) {
    kind_ = Kind::kRedis;
  }
  for (const auto fate : {Source::Fate::kSent, Source::Fate::kDisk}) {
    for (const Source& source : sources) {
      if (source.fate == fate) read_settings(source.settings);
    }
  }
  read_arguments(words);
}

bool Application::has_file(std::string_view ending) const {
  return std::any_of(sources_.begin(), sources_.end(), [&](const Source& source) {
    return std::any_of(source.file_names.begin(), source.file_names.end(),
                       [&](const std::string& name) { return name.ends_with(ending); });
  });
}

void Application::note(std::string name, std::string value) {
  name = in_capitals(name);
  std::replace(name.begin(), name.end(), '-', '_');
  if (name.starts_with("LOOSE_")) name.erase(0, 6);
  if (name.starts_with("SKIP_")) return note(name.substr(5), "off");
  if (value.size() > 1 && value.front() == value.back() && (value[0] == '"' || value[0] == '\''))
    value = value.substr(1, value.size() - 2);
  if (const auto parts = split(value, "${}");
      value.starts_with('$') && parts.size() == 1 && environment_.contains(parts[0]))
    value = environment_[parts[0]];
  settings_[name] = value;
}

void Application::read_settings(const std::string& text) {
  for (const std::string& whole : split(text, "\r\n")) {
    // Only in Redis's files is a comment always a whole line.
    const std::string_view line = trim(
        std::string_view(whole).substr(0, kind_ == Kind::kRedis ? whole.size() : whole.find('#')));
    const auto end = std::min(line.find_first_of("= \t"), line.size());
    const auto start = std::min(line.find_first_not_of("= \t", end), line.size());
    if (end > 0)
      note(std::string(line.substr(0, end)),
           start == line.size() ? "on" : std::string(line.substr(start)));
  }
}

void Application::read_arguments(const Words& words) {
  for (std::size_t i = 1; i < words.size(); ++i) {
    const std::string& word = words[i];
    const bool has_next = i + 1 < words.size() && !words[i + 1].starts_with('-');
    if (word == "-F") note("fsync", "off");
    if (word == "-p" && has_next) note("port", words[i + 1]);
    const bool is_option = word.starts_with("--") || (word.starts_with("-c") && word.size() > 2);
    if (!is_option && words[i - 1] != "-c") continue;
    const std::string text = word.substr(is_option ? 2 : 0);
    if (const auto equals = text.find_first_of("= "); equals != std::string::npos) {
      note(text.substr(0, equals), text.substr(equals + 1));
    } else if (is_option) {
      note(text, has_next ? words[i + 1] : "on");
    }
  }
}

std::string Application::setting(const std::string& name, const std::string& usual) const {
  const auto found = settings_.find(in_capitals(name));
  return found == settings_.end() ? usual : found->second;
}

std::string Application::variable(const Words& names) const {
  for (const std::string& name : names) {
    if (environment_.contains(name)) return environment_.at(name);
    if (!environment_.contains(name + "_FILE")) continue;
    for (const Source& source : sources_) {
      for (const SentFile& file : source.files) {
        if (source.target + file.path.substr(source.entry.size()) ==
            environment_.at(name + "_FILE"))
          return file.content.substr(0, file.content.find_last_not_of("\r\n") + 1);
      }
    }
  }
  return "";
}

std::uint16_t Application::port() const {
  if (kind_ == Kind::kUnknown) return 0;
  std::uint16_t port = kind_ == Kind::kPostgres ? 5432 : kind_ == Kind::kMysql ? 3306 : 6379;
  const std::string text = setting("port", kind_ == Kind::kPostgres ? variable({"PGPORT"}) : "");
  std::from_chars(text.data(), text.data() + text.size(), port);
  return port;
}

bool Application::draft_probe(Draft& draft) const {
  if (kind_ == Kind::kUnknown) return false;
  Json& probe = draft.service["probe"];
  std::string password;
  if (kind_ == Kind::kPostgres) {
    const std::string user = variable({"POSTGRES_USER"});
    probe = {{"kind", "postgres"}, {"user", user.empty() ? "postgres" : user}};
    password = variable({"POSTGRES_PASSWORD", "PGPASSWORD"});
  } else if (kind_ == Kind::kMysql) {
    password = variable({"MARIADB_ROOT_PASSWORD", "MYSQL_ROOT_PASSWORD"});
    const std::string user = password.empty() ? variable({"MARIADB_USER", "MYSQL_USER"}) : "";
    probe = {{"kind", "mysql"}, {"user", user.empty() ? "root" : user}};
    if (!user.empty()) password = variable({"MARIADB_PASSWORD", "MYSQL_PASSWORD"});
  } else {
    probe = {{"kind", "redis"}};
    password = setting("requirepass", variable({"REDIS_PASSWORD", "VALKEY_PASSWORD"}));
  }
  if (!password.empty()) probe["password_file"] = draft.keep_secret("probe-password", password);
  return true;
}

bool Application::saves_as_it_stops() const {
  return kind_ == Kind::kRedis && is_off(setting("appendonly", "no"));
}

bool Application::is_only_in_memory() const {
  return saves_as_it_stops() && setting("save", "as by default").empty();
}

std::vector<std::string> Application::hazards() const {
  std::vector<std::string> found;
  auto require = [&](bool is_safe, const std::string& hazard, const std::string& cure) {
    if (!is_safe) found.push_back(fmt::format("NOT CRASH-SAFE: {}; {}", hazard, cure));
  };
  auto require_on = [&](const std::string& name) {
    require(!is_off(setting(name)), name + " is off, so a failover can lose or damage data",
            "turn it on");
  };
  auto require_value = [&](const std::string& name, const std::string& usual,
                           const std::string& safe) {
    require(in_capitals(setting(name, usual)) == in_capitals(safe),
            fmt::format("{} is not {}, so a failover can lose the last writes", name, safe),
            "set it so");
  };
  if (kind_ == Kind::kPostgres) {
    for (const char* name : {"fsync", "synchronous_commit", "full_page_writes"}) require_on(name);
  } else if (kind_ == Kind::kMysql) {
    require_value("innodb_flush_log_at_trx_commit", "1", "1");
    require_on("innodb_doublewrite");
    const bool is_mysql_8 = has_file("/mysql.ibd");  // It has both by default, and MariaDB neither.
    require(!is_off(setting("log_bin", is_mysql_8 ? "on" : "off")) &&
                setting("sync_binlog", is_mysql_8 ? "1" : "0") == "1",
            "a reader may see a commit before it is durable",
            "turn on log_bin, with sync_binlog=1");
    require(!has_file(".MYD"), "it has MyISAM tables, which a failover can damage",
            "convert them to InnoDB");
  } else if (kind_ == Kind::kRedis) {
    require(
        !saves_as_it_stops(),
        "appendonly is not yes, so a failover loses every write since the last save",
        "run CONFIG SET appendonly yes and wait for the rewrite BEFORE you add it to the settings, "
        "because a server that starts with it newly on starts empty");
    require_value("appendfsync", "everysec", "always");
    require_value("no_appendfsync_on_rewrite", "no", "no");
  } else {
    found.emplace_back(
        "its application is not one that SpecREDS knows; make sure that it syncs each write before "
        "it answers");
  }
  return found;
}

}  // namespace specreds::adopt
