// One host's Docker Engine, and through it the host's volume driver.
#pragma once

#include <chrono>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "base/container_image.h"
#include "base/ending.h"
#include "base/json.h"
#include "base/mutex.h"
#include "base/replication.h"
#include "base/space.h"
#include "hosts/sent_files.h"
#include "net/http.h"
#include "net/socket.h"
#include "net/tunnel.h"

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
  std::vector<std::string> scratch;  ///< Paths off the disk whose files may be lost.
  // These three are by their path in the container.
  std::map<std::string, std::string> paths;       ///< Entries in the root of the disk.
  std::map<std::string, std::string> files;       ///< Entries of `sent_files`.
  std::map<std::string, std::string> host_files;  ///< Paths on the host.
  SentFiles sent_files;
  bool publishes_on_host_only = false;
  std::string publish_address;  ///< Of one instance; empty for all of the host's.
  std::string registry_login;   ///< As Docker's header has it. It is a secret.
  /// What only Docker needs to understand, in the form of its request. It may hold secrets.
  Json settings = Json::object();
};

/// A command that an operator's terminal or pipes are attached to.
struct ShellCommand {
  std::vector<std::string> words;
  std::string user;  ///< Empty for the container's.
  bool terminal = false;
};

inline constexpr const char* kServiceLabel = "specreds.service";
/// Before an instance's name, for the container that holds what it wrote off its disk.
inline constexpr std::string_view kKeptPrefix = "kept-";
/// Before the name of a drill's container and volume, which no monitor takes for an instance.
inline constexpr std::string_view kDrillPrefix = "drill-";

/// An instance is a container and a volume, both called specreds-SERVICE-SERIAL.
struct InstanceName {
  std::string service;
  std::uint64_t serial = 0;

  /// Its serial is 0, which no instance has.
  static InstanceName of_drill(const std::string& service) { return {service, 0}; }
  static bool is_of_drill(std::string_view name);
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
  std::optional<std::chrono::milliseconds> disk_idle;
  std::optional<Space> space;
  std::optional<Ending> ending;  ///< Its lines are as the application wrote them.
};

struct Survey {
  std::map<InstanceName, InstanceState> instances;
  std::vector<InstanceName> kept;
  Json host;  ///< The driver's Status.host; null from an older one.
};

/// Throws what a Survey's `host` says that it lacks.
void require_able_host(const Json& host, bool needs_gate);

/// The calls block for a bounded time, throw Error, and may be repeated. Any thread may make them.
class Docker {
 public:
  /// TCP is always mutual TLS. `socket` may have a DNS name, which is looked up at the first call.
  Docker(SocketAddress socket, TlsFiles tls) : socket_(std::move(socket)), tls_(std::move(tls)) {}

  /// Every instance on the host. Fails unless both the engine and the volume driver answer.
  Survey survey();
  /// The negotiated version of the API, such as "1.41".
  std::string api_version();
  /// Looks its name up again. If that fails, the last address stays in use.
  void refresh_address();
  /// The engine's own, as PEM. Empty for a Unix socket.
  std::string certificate();

  /// Empty if the host does not have it.
  std::optional<ContainerImage> find_image(const std::string& image);
  /// `login` is as in ContainerConfig.
  void pull(const std::string& image, const std::string& login = {});
  /// Copies an image to this host. `progress` gets the bytes so far.
  void load_image(Docker& source, const std::string& image,
                  const std::function<void(std::uint64_t)>& progress);

  /// `before_mount` runs once the container is created, and may throw.
  void start(const InstanceName& name, const ContainerConfig& container,
             const std::map<std::string, std::string>& volume_options,
             const std::function<void()>& before_mount = {});
  /// Throws unless a backup's guess proves right for that generation. With 0, calls it off.
  void confirm(const InstanceName& name, std::uint64_t generation);
  /// Creates a container with the disk and no application or port, and does not start it.
  void create_for_repair(const InstanceName& name, const ContainerConfig& container,
                         const std::map<std::string, std::string>& volume_options,
                         const ShellCommand& command);
  /// Throws unless the engine accepts these settings. It leaves nothing behind.
  void try_settings(const ContainerConfig& container);
  /// Lets a promoted backup's traffic flow.
  void release(const InstanceName& name);
  /// Makes all that it has written durable, unless the driver is too old for that.
  void sync(const InstanceName& name);
  void stop(const InstanceName& name, std::chrono::milliseconds grace);
  /// Of a container that has ended, by its id or name.
  Ending read_ending(const std::string& id);
  /// Deletes the container's own layer too; and with `other_volumes`, those that its image made.
  void remove(const InstanceName& name, bool other_volumes);
  /// For a host's own use: kills whatever runs on the volume. Returns how many containers that was.
  std::size_t kill_users_of(const std::string& volume);
  /// False if it has left one running, whose restart policy would take this for an operator's stop.
  bool stop_users_of(const std::string& volume, std::chrono::seconds grace);

  // For requests that have no call above. A path goes under the negotiated version.
  /// Accepts success and `also_fine`.
  HttpResponse call(const char* method, const std::string& path, std::chrono::milliseconds timeout,
                    std::initializer_list<long> also_fine = {}, const std::string& body = {});
  /// Throws ENOENT if there is no such thing.
  Json get(const std::string& path);
  /// A connection of the caller's own.
  Tunnel connect() { return Tunnel(request_for("GET", "/")); }
  /// Sends the request on a connection of its own, and returns that once the headers have come.
  /// `rest` gets what followed them.
  Tunnel open_stream(const char* method, const std::string& path, const std::string& body,
                     std::string& rest, std::chrono::seconds limit = kSlow);

  static constexpr std::chrono::seconds kQuick{3};
  static constexpr std::chrono::seconds kSlow{30};
  /// Longer than Docker's own two minutes for a mount.
  static constexpr std::chrono::seconds kMount{130};
  /// For a pull, or a copy of a container's layer.
  static constexpr std::chrono::minutes kCopy{30};

 private:
  /// From this version of the API on, a MAC address belongs to the network's endpoint.
  static constexpr int kEndpointMacMinor = 44;

  static Json body_of(const HttpResponse& response);
  static std::string filter(const char* key, const std::string& value);
  [[nodiscard]] Json container_body(const InstanceName& name, const ContainerConfig& container);
  std::vector<std::string> paths_of_users(const std::string& volume, std::chrono::seconds limit);
  int minor_version();
  [[nodiscard]] HttpRequest request_for(const char* method, const std::string& path);
  HttpResponse send(const HttpRequest& request);
  HttpResponse ask_version();
  /// For a request whose answer is lines of progress.
  void send_long(HttpRequest request, const std::string& what);
  [[noreturn]] void refuse(const HttpResponse& response);
  void create(const InstanceName& name, const std::map<std::string, std::string>& volume_options,
              const Json& body);

  SocketAddress socket_;
  TlsFiles tls_;
  Mutex mutex_;
  int minor_version_ GUARDED_BY(mutex_) = 0;
  std::string address_ GUARDED_BY(mutex_);  // Of a socket that has a name.
  bool certificate_has_name_ GUARDED_BY(mutex_) = true;
  std::vector<HttpClient> idle_clients_ GUARDED_BY(mutex_);
  std::map<std::string, Ending> endings_
      GUARDED_BY(mutex_);  // Of the last survey, by container id.
};

}  // namespace specreds
