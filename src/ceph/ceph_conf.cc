#include "ceph/ceph_conf.h"

#include <sys/stat.h>

#include <cstdlib>
#include <map>

#include "base/error.h"
#include "base/text.h"
#include "ceph/image.h"

namespace specreds::ceph_conf {
namespace {

void parse_options(librados::Rados& rados, const std::vector<std::string>& words) {
  std::vector<const char*> argv{"specreds"};
  for (const auto& word : words) argv.push_back(word.c_str());
  std::vector<const char*> unknown(argv.size());
  check(rados.conf_parse_argv_remainder(static_cast<int>(argv.size()), argv.data(), unknown.data()),
        "cannot parse Ceph's options");
  for (const char* word : unknown) {
    if (word == nullptr || word == argv.front()) continue;
    const std::string_view text = word;
    fail(EINVAL, "unrecognised argument '{}'", text.substr(0, text.find('=')));
  }
}

void set(librados::Rados& rados, const char* name, const std::string& value) {
  check(rados.conf_set(name, value.c_str()), "cannot set {}", name);
}

void force_required_settings(librados::Rados& rados) {
  for (const auto& [name, value] : kRequiredSettings) set(rados, name, value);
  // Only releases after Ceph 18 have it. They read it when they connect, for every read.
  constexpr const char* kReadPolicy = "rados_replica_read_policy";
  if (std::string value; rados.conf_get(kReadPolicy, value) == 0)
    set(rados, kReadPolicy, "default");
}

}  // namespace

std::string absolute_path(std::string_view path) {
  std::error_code ignored;
  return std::filesystem::current_path(ignored) / path;
}

EarlyArguments take_early_arguments(const CephArguments& given) {
  const char* environment = std::getenv("CEPH_ARGS");  // NOLINT(concurrency-mt-unsafe)
  std::vector<std::string> words = split(environment != nullptr ? environment : "");
  words.insert(words.end(), given.begin(), given.end());

  EarlyArguments early;
  for (std::size_t i = 0; i < words.size(); ++i) {
    const auto equals = words[i].find('=');
    const std::string option = words[i].substr(0, equals);
    auto value = [&] {
      if (equals != std::string::npos) return words[i].substr(equals + 1);
      if (++i == words.size()) fail(EINVAL, "{} needs a value", option);
      return words[i];
    };
    if (option == "--id" || option == "--user") {
      early.name = "client." + value();
    } else if (option == "--name" || option == "-n") {
      early.name = value();
    } else if (option == "--cluster") {
      early.cluster = value();
    } else if (option == "--conf" || option == "-c") {
      early.conf = value();
    } else if (option == "--keyfile" || option == "-K") {
      // Ceph reads this while it parses the options, which it may do again from another directory.
      const std::string file = value();
      early.rest.push_back("--keyfile=" + (file == "-" ? file : absolute_path(file)));
    } else {
      early.rest.push_back(words[i]);
    }
  }
  return early;
}

std::vector<std::string> conf_candidates(const EarlyArguments& early) {
  auto variable = [](const char* name, const char* otherwise) {
    const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
    return std::string(value != nullptr ? value : otherwise);
  };
  std::string list = early.conf;
  if (list.empty()) {
    list = variable("CEPH_CONF", "/etc/ceph/$cluster.conf,$home/.ceph/$cluster.conf,$cluster.conf");
  }
  const std::map<std::string, std::string> values{
      {"$cluster", early.cluster.empty() ? "ceph" : early.cluster},
      {"$home", variable("HOME", "")},
      {"$name", early.name},
      {"$id", early.name.substr(early.name.find('.') + 1)}};
  for (const auto& [name, value] : values) {
    for (auto at = list.find(name); at != std::string::npos;
         at = list.find(name, at + value.size())) {
      list.replace(at, name.size(), value);
    }
  }
  std::vector<std::string> paths;
  for (const std::string& path : split(list, ";, \t")) paths.push_back(absolute_path(path));
  return paths;
}

ConfVersion ConfVersion::among(const std::vector<std::string>& candidates) {
  for (const std::string& path : candidates) {
    if (struct stat file{}; stat(path.c_str(), &file) == 0) {
      return {path, fmt::format("{} {} {}.{}", file.st_ino, file.st_size, file.st_ctim.tv_sec,
                                file.st_ctim.tv_nsec)};
    }
  }
  return {};
}

Configuration::Configuration(const EarlyArguments& early, std::chrono::seconds timeout,
                             const std::filesystem::path& directory) {
  check(
      rados_.init2(early.name.c_str(), early.cluster.empty() ? nullptr : early.cluster.c_str(), 0),
      "cannot start librados");
  const int read = rados_.conf_read_file(early.conf.empty() ? nullptr : early.conf.c_str());
  if (read != -ENOENT || !early.conf.empty()) {
    check(read, "cannot read Ceph's configuration {}", early.conf);
  }
  parse_options(rados_, early.rest);
  if (read == -ENOENT && setting("mon_host").empty()) {
    fail(ENOENT, "found no ceph.conf: set CEPH_CONF, or pass --conf or --mon-host");
  }
  // Each new connection reads these again, perhaps from another directory.
  for (const char* name : {"keyring", "keyfile"}) {
    std::string paths;
    for (const auto& path : split(setting(name), ",")) {
      paths += (paths.empty() ? "" : ",") + (directory / trim(path)).string();
    }
    if (paths != setting(name)) set(rados_, name, paths);
  }
  force_required_settings(rados_);
  const auto monitor_timeout = timeout == Cluster::kNoTimeout ? Cluster::kControlTimeout : timeout;
  set(rados_, "rados_osd_op_timeout", std::to_string(timeout.count()));
  set(rados_, "rados_mon_op_timeout", std::to_string(monitor_timeout.count()));
  set(rados_, "client_mount_timeout", std::to_string(monitor_timeout.count()));
}

Configuration::Configuration(void* ceph_context) {
  check(rados_.init_with_context(ceph_context), "cannot start librados");
  force_required_settings(rados_);
}

std::shared_ptr<librados::Rados> Configuration::connect(const std::string& user) {
  const MutexLock lock(connecting_);
  auto rados = std::make_shared<librados::Rados>();
  check(rados->init_with_context(rados_.cct()), "cannot start librados");
  const int result = rados->connect();
  if (result == -ENOENT || result == -EACCES || result == -EPERM) {
    check(result, "cannot log in to Ceph as {} (check its keyring)", user);
  }
  check(result, "cannot reach Ceph's monitors at {}", setting("mon_host"));
  return rados;
}

std::string Configuration::setting(const char* name) {
  std::string value;
  rados_.conf_get(name, value);
  return value;
}

}  // namespace specreds::ceph_conf
