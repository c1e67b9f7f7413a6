#include "ceph/cluster.h"

#include <filesystem>
#include <utility>

#include <rados/librados.hpp>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/text.h"
#include "ceph/ceph_conf.h"

namespace specreds {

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
    MutexLock lock(mutex_);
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
    const MutexLock lock(mutex_);
    return proven_->setting(name);
  }

 private:
  void read_again_if_changed() REQUIRES(mutex_) {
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
      const MutexLock lock(mutex_);
      // Another cluster may have an image of the same name, and even of the same id.
      if (chosen != proven_ && !fsid_.empty() && fsid != fsid_) {
        fail(EXDEV, "{} now leads to another Ceph cluster; restart to use that", version_.path);
      }
      fsid_ = fsid;
      if (chosen == newer_) proven_ = std::exchange(newer_, nullptr);
      return rados;
    } catch (const Error& error) {
      const MutexLock lock(mutex_);
      if (chosen == newer_) {
        log::warning(version_.path, "its new settings do not work: {}", error.what());
      }
      newer_first_ = chosen != newer_;
      throw;
    }
  }

  Mutex mutex_;  ///< It is never held while Ceph is waited for.
  EarlyArguments early_ GUARDED_BY(mutex_);
  std::chrono::seconds timeout_{0};
  std::filesystem::path directory_;
  std::vector<std::string> candidates_;
  ConfVersion version_ GUARDED_BY(mutex_);
  std::shared_ptr<Configuration> proven_ GUARDED_BY(mutex_);
  std::shared_ptr<Configuration> newer_ GUARDED_BY(mutex_);
  bool newer_first_ GUARDED_BY(mutex_) = false;
  std::string fsid_ GUARDED_BY(mutex_);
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
