#include "disk/cluster.h"

#include <sys/stat.h>

#include <cstdlib>
#include <filesystem>
#include <map>
#include <utility>

#include <rados/librados.hpp>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "disk/image.h"

namespace specreds {
namespace ceph_conf {

/// The options that librados needs before it can parse the others.
struct EarlyArguments {
  std::string name = "client.admin";
  std::string cluster;
  std::string conf;
  std::vector<std::string> rest;
};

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
}

/// The files among which Ceph reads the first that exists.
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

struct ConfVersion {
  std::string path;  ///< Empty if there is no file.
  std::string stamp;

  static ConfVersion among(const std::vector<std::string>& candidates) {
    for (const std::string& path : candidates) {
      if (struct stat file{}; stat(path.c_str(), &file) == 0) {
        return {path, fmt::format("{} {} {}.{}", file.st_ino, file.st_size, file.st_ctim.tv_sec,
                                  file.st_ctim.tv_nsec)};
      }
    }
    return {};
  }
  bool operator==(const ConfVersion&) const = default;
};

/// One reading of the settings. Ceph lets no address change in a context that has been used.
class Configuration {
 public:
  /// Relative paths start at `directory`.
  Configuration(const EarlyArguments& early, std::chrono::seconds timeout,
                const std::filesystem::path& directory) {
    check(rados_.init2(early.name.c_str(), early.cluster.empty() ? nullptr : early.cluster.c_str(),
                       0),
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
    const auto monitor_timeout =
        timeout == Cluster::kNoTimeout ? Cluster::kControlTimeout : timeout;
    set(rados_, "rados_osd_op_timeout", std::to_string(timeout.count()));
    set(rados_, "rados_mon_op_timeout", std::to_string(monitor_timeout.count()));
    set(rados_, "client_mount_timeout", std::to_string(monitor_timeout.count()));
  }

  explicit Configuration(void* ceph_context) {
    check(rados_.init_with_context(ceph_context), "cannot start librados");
    force_required_settings(rados_);
  }

  std::shared_ptr<librados::Rados> connect(const std::string& user) {
    const std::lock_guard lock(connecting_);
    auto rados = std::make_shared<librados::Rados>();
    check(rados->init_with_context(rados_.cct()), "cannot start librados");
    const int result = rados->connect();
    if (result == -ENOENT || result == -EACCES || result == -EPERM) {
      check(result, "cannot log in to Ceph as {} (check its keyring)", user);
    }
    check(result, "cannot reach Ceph's monitors at {}", setting("mon_host"));
    return rados;
  }

  std::string setting(const char* name) {
    std::string value;
    rados_.conf_get(name, value);
    return value;
  }

 private:
  librados::Rados rados_;
  /// Ceph crashes if two connections start its network threads at once.
  std::mutex connecting_;
};

}  // namespace ceph_conf

/// The settings that last worked, and those of a newer ceph.conf until they have worked too.
class Cluster::Configurations {
  using Configuration = ceph_conf::Configuration;
  using ConfVersion = ceph_conf::ConfVersion;
  using EarlyArguments = ceph_conf::EarlyArguments;

 public:
  Configurations(EarlyArguments early, std::chrono::seconds timeout)
      : early_(std::move(early)),
        timeout_(timeout),
        directory_(ceph_conf::absolute_path("")),
        candidates_(ceph_conf::conf_candidates(early_)),
        version_(ConfVersion::among(candidates_)),
        proven_(std::make_shared<Configuration>(early_, timeout_, directory_)) {
    // Otherwise Ceph would take the name from the file that is read again.
    if (early_.cluster.empty() && early_.conf.empty()) early_.cluster = "ceph";
  }
  explicit Configurations(void* ceph_context)
      : proven_(std::make_shared<Configuration>(ceph_context)) {}

  std::shared_ptr<librados::Rados> connect(const std::string& user) {
    std::unique_lock lock(mutex_);
    read_again_if_changed();
    const auto first = newer_ && newer_first_ ? newer_ : proven_;
    const auto second = first == newer_ ? proven_ : newer_;
    lock.unlock();
    try {
      return connect_with(first, user);
    } catch (const Error& error) {
      // After a timeout the caller's time is up, and the other settings get the next call.
      if (!second || error.code() == ETIMEDOUT) throw;
    }
    return connect_with(second, user);
  }

  std::string setting(const char* name) {
    const std::lock_guard lock(mutex_);
    return proven_->setting(name);
  }

 private:
  void read_again_if_changed() {
    const ConfVersion now = ConfVersion::among(candidates_);
    if (now.path.empty() || std::exchange(version_, now) == now) return;
    early_.conf = now.path;
    try {
      auto newer = std::make_shared<Configuration>(early_, timeout_, directory_);
      if (newer->setting("mon_host").empty() && !proven_->setting("mon_host").empty()) {
        fail(EINVAL, "it has no mon_host");
      }
      newer_ = std::move(newer);
      newer_first_ = true;
    } catch (const Error& error) {
      log::warning(now.path, "keeping the settings from before it changed: {}", error.what());
    }
  }

  std::shared_ptr<librados::Rados> connect_with(const std::shared_ptr<Configuration>& chosen,
                                                const std::string& user) {
    try {
      auto rados = chosen->connect(user);
      std::string fsid;
      check(rados->cluster_fsid(&fsid), "cannot tell which Ceph cluster this is");
      const std::lock_guard lock(mutex_);
      // Another cluster may have an image of the same name, and even of the same id.
      if (chosen != proven_ && !fsid_.empty() && fsid != fsid_) {
        fail(EXDEV, "{} now leads to another Ceph cluster; restart to use that", version_.path);
      }
      fsid_ = fsid;
      if (chosen == newer_) proven_ = std::exchange(newer_, nullptr);
      return rados;
    } catch (const Error& error) {
      const std::lock_guard lock(mutex_);
      if (chosen == newer_) {
        log::warning(version_.path, "its new settings do not work: {}", error.what());
      }
      newer_first_ = chosen != newer_;
      throw;
    }
  }

  std::mutex mutex_;  ///< Guards all below. It is never held while Ceph is waited for.
  EarlyArguments early_;
  std::chrono::seconds timeout_{0};
  std::filesystem::path directory_;
  std::vector<std::string> candidates_;
  ConfVersion version_;
  std::shared_ptr<Configuration> proven_;
  std::shared_ptr<Configuration> newer_;
  bool newer_first_ = false;
  std::string fsid_;
};

ImageSpec ImageSpec::parse(std::string_view text) {
  const auto parts = split(text, "/");
  const auto slashes = static_cast<std::size_t>(std::count(text.begin(), text.end(), '/'));
  if (text.find('@') != std::string_view::npos) {
    fail(EINVAL, "'{}' names a snapshot; SpecREDS works on the image itself", text);
  }
  if (parts.size() != slashes + 1 || parts.size() > 3 ||
      text.find('\0') != std::string_view::npos) {
    fail(EINVAL, "'{}' is not an image: write [POOL/[NAMESPACE/]]IMAGE", text);
  }
  return {parts.size() > 1 ? parts[0] : "", parts.size() > 2 ? parts[1] : "", parts.back()};
}

std::string ImageSpec::str() const {
  return (pool.empty() ? "" : pool + "/") + (rados_namespace.empty() ? "" : rados_namespace + "/") +
         name;
}

Cluster::Cluster(const CephArguments& arguments, std::chrono::seconds timeout) {
  auto early = ceph_conf::take_early_arguments(arguments);
  if (!early.name.starts_with("client.")) {
    fail(EINVAL, "'{}' is not a Ceph client's name, such as client.admin", early.name);
  }
  user_ = early.name;
  configurations_ = std::make_shared<Configurations>(std::move(early), timeout);
}

Cluster::Cluster(void* ceph_context)
    : configurations_(std::make_shared<Configurations>(ceph_context)) {}

std::shared_ptr<librados::Rados> Cluster::connect() const {
  return configurations_->connect(user_);
}

ImageSpec Cluster::complete(ImageSpec spec) const {
  if (spec.pool.empty()) spec.pool = setting("rbd_default_pool");
  return spec;
}

std::string Cluster::setting(const char* name) const {
  return configurations_->setting(name);
}

}  // namespace specreds
