#include "disk/cluster.h"

#include <cstdlib>
#include <filesystem>

#include <rados/librados.hpp>

#include "base/error.h"
#include "base/text.h"
#include "disk/image.h"

namespace specreds {
namespace {

/// The options that librados needs before it can parse the others.
struct EarlyArguments {
  std::string name = "client.admin";
  std::string cluster;
  std::string conf;
  std::vector<std::string> rest;
};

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

}  // namespace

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

Cluster::Cluster(const CephArguments& arguments, std::chrono::seconds timeout)
    : configuration_(std::make_shared<librados::Rados>()) {
  const EarlyArguments early = take_early_arguments(arguments);
  if (!early.name.starts_with("client.")) {
    fail(EINVAL, "'{}' is not a Ceph client's name, such as client.admin", early.name);
  }
  user_ = early.name;
  librados::Rados& rados = *configuration_;
  check(rados.init2(early.name.c_str(), early.cluster.empty() ? nullptr : early.cluster.c_str(), 0),
        "cannot start librados");
  const int read = rados.conf_read_file(early.conf.empty() ? nullptr : early.conf.c_str());
  if (read != -ENOENT || !early.conf.empty()) {
    check(read, "cannot read Ceph's configuration {}", early.conf);
  }
  parse_options(rados, early.rest);
  if (read == -ENOENT && setting("mon_host").empty()) {
    fail(ENOENT, "found no ceph.conf: set CEPH_CONF, or pass --conf or --mon-host");
  }
  // Each new connection reads these again, perhaps from another directory.
  for (const char* name : {"keyring", "keyfile"}) {
    std::string paths;
    for (const auto& path : split(setting(name), ",")) {
      paths += (paths.empty() ? "" : ",") + std::filesystem::absolute(trim(path)).string();
    }
    if (paths != setting(name)) set(rados, name, paths);
  }
  force_required_settings(rados);
  const auto monitor_timeout = timeout == kNoTimeout ? kControlTimeout : timeout;
  set(rados, "rados_osd_op_timeout", std::to_string(timeout.count()));
  set(rados, "rados_mon_op_timeout", std::to_string(monitor_timeout.count()));
  set(rados, "client_mount_timeout", std::to_string(monitor_timeout.count()));
}

Cluster::Cluster(void* ceph_context) : configuration_(std::make_shared<librados::Rados>()) {
  check(configuration_->init_with_context(ceph_context), "cannot start librados");
  force_required_settings(*configuration_);
}

std::shared_ptr<librados::Rados> Cluster::connect() const {
  const std::lock_guard lock(*connecting_);
  auto rados = std::make_shared<librados::Rados>();
  check(rados->init_with_context(configuration_->cct()), "cannot start librados");
  const int result = rados->connect();
  if (result == -ENOENT || result == -EACCES || result == -EPERM) {
    check(result, "cannot log in to Ceph as {} (check its keyring)", user_);
  }
  check(result, "cannot reach Ceph's monitors at {}", setting("mon_host"));
  return rados;
}

ImageSpec Cluster::complete(ImageSpec spec) const {
  if (spec.pool.empty()) spec.pool = setting("rbd_default_pool");
  return spec;
}

std::string Cluster::setting(const char* name) const {
  std::string value;
  configuration_->conf_get(name, value);
  return value;
}

}  // namespace specreds
