// One host's Docker Engine, and through it the host's volume driver.
#pragma once

#include <chrono>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "base/json.h"
#include "base/replication.h"
#include "net/http.h"
#include "net/socket.h"

namespace specreds {

struct ContainerConfig {
  std::string image;
  bool pull = true;
  std::string mount;
  std::uint16_t port = 0;
  std::uint16_t host_port = 0;
  std::uint16_t probe_port = 0;  ///< A second host port for `port`, which no gate holds; or 0.
  std::vector<std::uint16_t> extra_ports;
  std::map<std::string, std::string> environment;  ///< May hold secrets.
  std::vector<std::string> command;
  std::string user;
  std::uint64_t memory_bytes = 0;
  std::uint64_t shared_memory_bytes = 0;
  double cpus = 0;
  std::int64_t max_processes = 0;
  std::string stop_signal;
  std::chrono::milliseconds stop_timeout{30000};
};

/// An instance is a container and a volume, both called specreds-SERVICE-SERIAL.
struct InstanceName {
  std::string service;
  std::uint64_t serial = 0;

  static std::optional<InstanceName> parse(std::string_view name);
  [[nodiscard]] std::string str() const;
  /// Locally administered. The volume driver knows the container's packets by it.
  [[nodiscard]] std::string mac_address() const;
  bool operator==(const InstanceName&) const = default;
  bool operator<(const InstanceName& other) const {
    return std::tie(service, serial) < std::tie(other.service, other.serial);
  }
};

struct InstanceState {
  bool running = false;
  bool mapped = false;
  bool held = false;
  std::chrono::milliseconds disk_stalled{0};
  Replication replication;
};

/// The calls block for a bounded time, throw Error, and may be repeated. Any thread may make them.
class Docker {
 public:
  /// TCP is always mutual TLS.
  Docker(SocketAddress socket, TlsFiles tls) : socket_(std::move(socket)), tls_(std::move(tls)) {}

  /// Every instance on the host. Fails unless both the engine and the volume driver answer.
  std::map<InstanceName, InstanceState> survey();
  /// The negotiated version of the API, such as "1.41".
  std::string api_version();
  /// A GET under that version, parsed. Throws ENOENT only if Docker says that there is no such
  /// thing.
  Json get(const std::string& path);

  bool has_image(const std::string& image);
  void pull(const std::string& image);

  void start(const InstanceName& name, const ContainerConfig& container,
             const std::map<std::string, std::string>& volume_options);
  /// Lets a promoted backup's traffic flow.
  void release(const InstanceName& name);
  void stop(const InstanceName& name, std::chrono::milliseconds grace);
  void remove(const InstanceName& name);
  /// For a host's own use: kills whatever runs on the volume. Returns how many containers that was.
  std::size_t kill_users_of(const std::string& volume);

 private:
  int minor_version();
  HttpResponse send(const char* method, const std::string& path, const std::string& body,
                    std::chrono::milliseconds timeout);
  /// Accepts success and `also_fine`.
  HttpResponse call(const char* method, const std::string& path, std::chrono::milliseconds timeout,
                    long also_fine = 0, const std::string& body = {});

  SocketAddress socket_;
  TlsFiles tls_;
  std::mutex mutex_;
  int minor_version_ = 0;
  std::vector<HttpClient> idle_clients_;
};

}  // namespace specreds
