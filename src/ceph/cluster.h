// Reaching a Ceph cluster, and naming an image in it.
#pragma once

#include <cerrno>
#include <chrono>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

namespace librados {
inline namespace v14_2_0 {
class Rados;
}
}  // namespace librados

namespace specreds {

struct ImageSpec {
  std::string pool;  ///< Empty for the configuration's default pool.
  std::string rados_namespace;
  std::string name;

  /// Reads [POOL/[NAMESPACE/]]NAME. Throws EINVAL.
  static ImageSpec parse(std::string_view text);
  [[nodiscard]] std::string str() const;
  bool operator==(const ImageSpec&) const = default;
};

/// Ceph's own options, as on any Ceph command line: --id, --conf, --cluster, --keyring and so on.
/// They may hold a secret. Those in CEPH_ARGS apply first.
using CephArguments = std::vector<std::string>;

/// Whether an errno says that the cluster is out of reach, or does not know this connection.
inline bool is_unanswered(int code) {
  return code == ETIMEDOUT || code == EACCES || code == EPERM;
}

/// A configuration from which to connect. Copies share it, and any thread may use them.
class Cluster {
 public:
  /// For disks, whose I/O must wait as long as it takes: a write that timed out could still land.
  static constexpr std::chrono::seconds kNoTimeout{0};
  static constexpr std::chrono::seconds kControlTimeout{30};

  /// Reads the configuration. Every call to Ceph fails with ETIMEDOUT after `timeout`.
  Cluster(const CephArguments& arguments, std::chrono::seconds timeout);
  /// Shares a program's own rados_config_t, and turns off in it the settings that are unsafe here.
  explicit Cluster(void* ceph_context);

  /// A new connection, with an address of its own. If ceph.conf has changed, it is read again; the
  /// old settings stay in reserve until the new ones have reached the same cluster.
  [[nodiscard]] std::shared_ptr<librados::Rados> connect() const;
  /// Fills in the default pool.
  [[nodiscard]] ImageSpec complete(ImageSpec spec) const;
  [[nodiscard]] std::string setting(const char* name) const;
  /// Such as client.admin.
  [[nodiscard]] const std::string& user() const { return user_; }

 private:
  class Configurations;

  std::string user_ = "this program's user";
  std::shared_ptr<Configurations> configurations_;
};

}  // namespace specreds
