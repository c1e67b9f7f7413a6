#include "adopt/adopt.h"

#include <unistd.h>

#include "adopt/copy.h"
#include "adopt/images.h"
#include "adopt/placement.h"
#include "adopt/settings.h"
#include "adopt/target.h"
#include "hosts/driver_protocol.h"
#include "hosts/outside.h"
#include "monitor/records.h"
#include "monitor/store_lock.h"
#include "setup/haproxy_file.h"

namespace specreds::adopt {
namespace {

constexpr std::uint64_t kGibibyte = 1ULL << 30;
constexpr auto kLeastStopGrace = 30s;
constexpr auto kPatientStop = 10min;
/// In the service's directory. It holds the id of the container that the files came from.
constexpr const char* kOriginFile = "origin";

ImageSpec disk_in(const Options& options) {
  ImageSpec disk = ImageSpec::parse(options.disk);
  if (disk.pool.empty()) fail(EINVAL, "--disk must name its pool, such as rbd/{}", disk.name);
  return disk;
}

Json find_container(Docker& docker, const Options& options) {
  const HttpResponse found = docker.call(
      "GET", "/containers/" + url_encode(options.container) + "/json", Docker::kSlow, {301, 404});
  if (found.ok()) return parse_json(found.body, "Docker's answer");
  Words names;
  for (const Json& other : docker.get("/containers/json?limit=20"))
    names.push_back(other.at("Names").at(0).get<std::string>().substr(1));
  fail(ENOENT, "{} has no container '{}'{}{}", options.host, one_line(options.container),
       names.empty() ? "" : "; it has: ", fmt::join(names, ", "));
}

void require_adoptable(const Json& container) {
  const Json labels = member<Json>(container.at("Config"), "Labels");
  if (labels.contains(kServiceLabel)) fail(EEXIST, "it belongs to a service already");
  if (labels.contains("com.docker.swarm.service.id") || labels.contains("io.kubernetes.pod.name"))
    fail(EINVAL, "Swarm or Kubernetes manages it, and would start another in its place");
  if (member<bool>(container.at("HostConfig"), "AutoRemove")) {
    fail(EINVAL,
         "it was started with --rm, so stopping it would delete it and leave no way back; "
         "make it anew without that, and with its data in a named volume");
  }
  if (container.at("State").at("Paused") == true)
    fail(EINVAL, "it is paused; run docker unpause first");
}

/// A volume with the container's id for its name, which lets the driver search that container.
class NamedVolume {
 public:
  NamedVolume(Docker& docker, const std::string& id, const ImageSpec& disk)
      : docker_(docker), id_(id) {
    remove();
    docker.call("POST", "/volumes/create", Docker::kSlow, {},
                to_text({{"Name", id},
                         {"Driver", "specreds"},
                         {"DriverOpts", {{"image", disk.str()}, {"format", "true"}}}}));
  }
  ~NamedVolume() {
    try {
      remove();
    } catch (const std::exception& error) {
      log::warning("adopt", "cannot remove the volume {}: {}", id_, error.what());
    }
  }
  NamedVolume(const NamedVolume&) = delete;
  NamedVolume& operator=(const NamedVolume&) = delete;

 private:
  void remove() {
    for (const std::string& name : {id_ + std::string(kOutsideSuffix), id_})
      docker_.call("DELETE", "/volumes/" + name, Docker::kMount, {404});
  }

  Docker& docker_;
  std::string id_;
};

class Adoption {
 public:
  explicit Adoption(const Options& options)
      : options_(options),
        disk_(disk_in(options)),
        text_(read_file(options.config, kMaxConfigBytes)),
        config_(for_site(parse_config(text_, options.config, Secrets::kRead), Site::kFirst)),
        host_(host_named(config_.hosts, options.host)),
        docker_(host_.docker, config_.tls),
        container_(find_container(docker_, options)),
        id_(container_.at("Id")),
        cluster_(config_.ceph.arguments, Cluster::kControlTimeout),
        store_(cluster_, config_.ceph.group),
        container_lock_(store_, "adopt/" + id_, StoreLock::kLength + 2s,
                        "another adoption of it is under way"),
        disk_lock_(store_, "adopt/" + disk_.str(), StoreLock::kLength + 2s,
                   "another adoption onto that disk is under way"),
        target_(cluster_, store_.rados(), disk_, id_) {
    const auto& earlier = target_.progress();
    name_ = !options.name.empty() ? options.name : earlier ? earlier->service : disk_.name;
    if (!is_plain_name(name_, 63))
      fail(
          EINVAL,
          "'{}' cannot be a service's name; give --name up to 63 letters, digits, '_', '.' and '-'",
          one_line(name_));
    draft_.directory = std::filesystem::absolute(options.config).parent_path().lexically_normal() /
                       "services" / name_;
    require_no_service();
  }

  void adopt() {
    require_adoptable(container_);
    const auto& earlier = target_.progress();
    const bool is_copied = earlier && earlier->copied_as_of;
    if (is_copied && earlier->copied_as_of != last_start(container_)) {
      fail(ESTALE,
           "it has run again since it was copied, so {} is out of date; run this with --undo, and "
           "then anew",
           disk_.str());
    }
    docker_.survey();
    sources_ = survey_sources(docker_, container_, draft_.left_out);
    const NamedVolume volume(docker_, id_, disk_);
    const ContainerImage image = draft_service();
    const std::uint64_t size = choose_size();
    (void)parse_block(Secrets::kSkip);
    require_own_directory();
    if (options_.dry_run) {
      print_findings();
      fmt::print(stderr, "This is a dry run: nothing has changed. The disk would have {}.\n",
                 size_text(size));
      return report(parse_block(Secrets::kSkip));
    }
    if (!is_copied) target_.begin(progress_now(), size, repeating_command());
    std::filesystem::create_directories(draft_.directory);
    std::filesystem::permissions(draft_.directory, std::filesystem::perms::owner_all);
    replace_file(draft_.directory / kOriginFile, id_);
    draft_.write_files(is_copied);
    const ServiceConfig service = parse_block(Secrets::kRead);
    docker_.try_settings(service.container);
    spread_image(config_, docker_, image, draft_);
    pin_image(image);
    try_probe(service, container_, resolve(host_.address), draft_);
    print_findings();
    is_copied ? target_.save(*earlier) : move_data();
    report(service);
  }

  void undo() {
    if (!target_.progress()) fail(ENOENT, "no adoption of it onto {} has begun", disk_.str());
    {
      const Workshop ends_an_earlier_one(docker_, id_, {});
    }
    {
      const NamedVolume removes_an_earlier_one(docker_, id_, disk_);
    }
    target_.require_unused();
    const std::string successor = other_adoption();
    if (successor.empty()) put_back();
    if (has_own_directory()) std::filesystem::remove_all(draft_.directory);
    if (records::read_placement(store_, name_).last_serial == 0)
      store_.write(Table::kServices, {{name_, ""}});
    const std::string fate = target_.discard();
    fmt::print(stderr, "{} {}, and {} {}.\n", one_line(options_.container),
               successor.empty() ? "is as it was"
                                 : "stays stopped, because it is now the service " + successor,
               disk_.str(), fate);
  }

 private:
  static std::string last_start(const Json& container) {
    return container.at("State").at("StartedAt");
  }
  Json inspect() { return docker_.get("/containers/" + id_ + "/json"); }

  [[nodiscard]] std::string repeating_command() const {
    return fmt::format("specreds adopt {} --host {} --disk {}",
                       container_.value("Name", "/").substr(1), host_.name, disk_.str());
  }

  void require_no_service() {
    // Nobody should be told to take a service out of the configuration for an undo that must fail.
    if (options_.undo) require_never_served();
    require_not_configured();
    if (!options_.undo) require_never_served();
  }

  void require_not_configured() const {
    for (const ServiceConfig& service : config_.services) {
      if (service.disk == disk_ && !options_.undo) {
        fail(EEXIST, "{} is the disk of the service {} in {} already; {}", disk_.str(),
             service.name, options_.config,
             came_from_it(service.name) ? "the adoption is done" : "choose another --disk");
      }
      if (service.disk == disk_) {
        fail(EEXIST,
             "{} is the disk of the service {} in {}; take that out first, and reload the monitors",
             disk_.str(), service.name, options_.config);
      }
      if (service.name == name_)
        fail(EEXIST, "there is a service {} already; choose another with --name", name_);
    }
  }

  void require_never_served() {
    for (const auto& [name, text] : store_.read(Table::kServices)) {
      const records::Service stored = records::decode_service(text, name);
      if (stored.placement.has_served && stored.disk == disk_.str() && target_.size_bytes() > 0) {
        fail(EEXIST,
             "the service {} has run on {}, so that disk is newer than the container's data; see "
             "docs/leave.md",
             name, disk_.str());
      }
      if (stored.placement.has_served && name == name_)
        fail(EEXIST, "the monitors have known a service {}; choose another name with --name", name);
    }
  }

  [[nodiscard]] bool came_from_it(const std::string& service) const {
    const std::filesystem::path origin = draft_.directory.parent_path() / service / kOriginFile;
    return std::filesystem::exists(origin) && read_file(origin) == id_;
  }
  [[nodiscard]] bool has_own_directory() const { return came_from_it(name_); }

  /// The service that it has become on another disk, or "".
  [[nodiscard]] std::string other_adoption() const {
    for (const ServiceConfig& service : config_.services) {
      if (came_from_it(service.name)) return service.name;
    }
    return "";
  }

  void require_own_directory() const {
    const std::filesystem::path& directory = draft_.directory;
    if (std::filesystem::exists(directory) && !std::filesystem::is_empty(directory) &&
        !has_own_directory())
      fail(EEXIST, "{} has other files; move it away, or choose another --name", directory.c_str());
    const std::filesystem::path base = directory.parent_path().parent_path();
    if (options_.dry_run) return;
    check_system(access(base.c_str(), W_OK), "cannot write to {}", base.c_str());
    if (geteuid() != 0 && !draft_.files.empty())
      fail(EPERM, "only root can keep the owners of its files");
  }

  std::set<std::uint16_t> ports_in_use() {
    std::set<std::uint16_t> ports;
    for (const HostConfig& host : config_.hosts) {
      try {
        for (const Json& other : Docker(host.docker, config_.tls).get("/containers/json")) {
          for (const Json& port : other.at("Id") == id_ ? Json() : member<Json>(other, "Ports"))
            ports.insert(member<std::uint16_t>(port, "PublicPort"));
        }
      } catch (const Error&) {  // It gets its warning along with the image.
      }
    }
    return ports;
  }

  /// As the monitor has it: beside volumes that are in use, files in the layer are seldom data.
  void require_data_in_mounts() {
    const bool has_files = std::any_of(sources_.begin(), sources_.end(), [](const Source& source) {
      return source.inodes > (source.is_directory ? 1 : 0);
    });
    const bool has_mount = std::any_of(sources_.begin(), sources_.end(), [](const Source& source) {
      return source.fate == Source::Fate::kDisk;
    });
    const Words layer = look_outside(docker_, id_, {}).value_or(Outside()).in_layer;
    if (!has_mount || (!has_files && !layer.empty())) {
      fail(EINVAL, "it keeps no data in a volume or a bind mount{}{}; move its data to one first",
           layer.empty() ? "" : ", but has files in ", fmt::join(layer, ", "));
    }
    if (!layer.empty())
      draft_.left_out.push_back(fmt::format(
          "the files that it has written outside its mounts, in {}", fmt::join(layer, ", ")));
  }

  /// None if it is not running, or its host has no `ps`.
  Words processes() {
    const HttpResponse top =
        docker_.call("GET", "/containers/" + id_ + "/top", Docker::kSlow, {409, 500});
    if (!top.ok()) return {};
    Words commands;
    for (const Words& row :
         member<std::vector<Words>>(parse_json(top.body, "its processes"), "Processes")) {
      if (!row.empty()) commands.push_back(row.back());
    }
    return commands;
  }

  ContainerImage draft_service() {
    require_data_in_mounts();
    draft_.warnings = check_other_users(docker_, container_, sources_);
    draft_.service = {{"name", name_}, {"disk", disk_.str()}, {"container", Json::object()}};
    ContainerImage image = draft_image(docker_, container_, draft_);
    const Json image_facts = docker_.get("/images/" + url_encode(image.id) + "/json");
    const Application application(container_, sources_, processes());
    if (application.is_only_in_memory())
      fail(EINVAL,
           "it keeps its data only in memory, so stopping it would lose that; turn appendonly on "
           "first");
    may_kill_ =
        !application.saves_as_it_stops() && member<int>(container_["Config"], "StopTimeout") >= 0;
    draft_ports(config_, container_, options_.port != 0 ? options_.port : application.port(),
                ports_in_use(), draft_);
    carry_settings(container_, image_facts, sources_, draft_);
    if (!application.draft_probe(draft_)) {
      draft_other_probe(container_, image_facts, resolve(host_.address),
                        target_.progress().value_or(Progress()).http_path, draft_);
    } else if (member<Json>(container_["Config"], "Healthcheck") !=
               member<Json>(image_facts["Config"], "Healthcheck")) {
      draft_.left_out.emplace_back("its health check, because the probe takes its place");
    }
    draft_route(config_, container_, draft_);
    for (const std::string& hazard : application.hazards()) draft_.warnings.push_back(hazard);
    return image;
  }

  /// It has room to double. ext4 has an inode for each 16 KiB.
  std::uint64_t choose_size() {
    std::uint64_t used = 0;
    for (const Source& source : sources_) used += std::max(source.bytes, source.inodes * 16384);
    const std::uint64_t roomy = (2 * used / kGibibyte + 1) * kGibibyte;
    const std::uint64_t size = std::max(
        target_.size_bytes(), options_.size_bytes.value_or(target_.size_bytes() > 0 ? 0 : roomy));
    if (const std::uint64_t least = used + used / 8 + (32U << 20); size < least) {
      fail(ENOSPC, "its data needs {}, and the disk would have {}; give a larger --size",
           size_text(least), size_text(size));
    }
    if (size < used + used / 2 + (128U << 20)) {
      draft_.warnings.push_back(
          fmt::format("a disk of {} leaves little room beside its {} of data; see specreds grow",
                      size_text(size), size_text(used)));
    }
    return size;
  }

  [[nodiscard]] ServiceConfig parse_block(Secrets secrets) const {
    try {
      return parse_config(text_ + draft_.block(), options_.config, secrets).services.back();
    } catch (const Error& error) {
      fail(error.code(), "its block would not be valid at the end of the file: {}", error.what());
    }
  }

  /// A tag may mean another version on another host, and the first start must not change it.
  void pin_image(const ContainerImage& image) {
    failover::Placement placement = records::read_placement(store_, name_);
    placement.image = image;
    store_.write(Table::kServices, {{name_, records::encode({disk_.str(), placement})}});
  }

  [[nodiscard]] Progress progress_now() const {
    Progress progress = target_.progress().value_or(
        Progress{id_, name_, container_.at("HostConfig").at("RestartPolicy")});
    progress.service = name_;
    progress.http_path = draft_.service["probe"].value("path", "");
    progress.was_running |= container_.at("State").at("Running") == true;
    return progress;
  }

  void set_restart_policy(const Json& policy) {
    docker_.call("POST", "/containers/" + id_ + "/update", Docker::kSlow, {},
                 to_text({{"RestartPolicy", policy}}));
  }

  void put_back() {
    const Progress progress = target_.progress().value();
    set_restart_policy(progress.restart_policy);
    if (progress.was_running)
      docker_.call("POST", "/containers/" + id_ + "/start", Docker::kMount, {304});
  }

  void stop() {
    const std::string path = "/containers/" + id_;
    if (may_kill_) {
      const auto grace = std::max<std::chrono::seconds>(
          kLeastStopGrace, std::chrono::seconds(member<int>(container_["Config"], "StopTimeout")));
      docker_.call("POST", fmt::format("{}/stop?t={}", path, grace.count()), grace + Docker::kSlow,
                   {304});
      return;
    }
    const auto signal = member<std::string>(container_["Config"], "StopSignal");
    docker_.call("POST", path + "/kill?signal=" + url_encode(signal.empty() ? "SIGTERM" : signal),
                 Docker::kSlow, {409});
    if (!wait_until(
            kPatientStop, [&] { return inspect().at("State").at("Running") == false; }, 250ms))
      fail(ETIMEDOUT,
           "it has not stopped, and killing it could lose data; stop it yourself, and run this "
           "again");
  }

  void move_data() {
    Progress progress = target_.progress().value();
    Copy copy(docker_, id_, sources_, id_);
    progress.formatted = true;
    target_.save(progress);
    if (inspect().at("State").at("Running") == true) copy.get_ahead();
    check_other_users(docker_, container_, sources_);
    container_lock_.require_held();
    fmt::print(stderr,
               "Stopping it. If this is interrupted, run it again; or with --undo, to start the "
               "container again.\n");
    try {
      set_restart_policy({{"Name", "no"}});
      stop();
      const Json stopped = inspect();
      copy.finish();
      if (stopped.at("State").at("Running") == true || last_start(inspect()) != last_start(stopped))
        fail(EBUSY, "something has started it again");
      disk_lock_.require_held();
      progress.copied_as_of = last_start(stopped);
    } catch (const std::exception& error) {
      fmt::print(stderr, "That failed, so the container is put back as it was: {}\n", error.what());
      put_back();
      throw;
    }
    target_.save(progress);
  }

  void print_findings() const {
    for (const std::string& one : draft_.left_out)
      fmt::print(stderr, "Left out: {}.\n", one_line(one));
    for (const std::string& one : draft_.warnings)
      fmt::print(stderr, "Warning: {}.\n", one_line(one));
  }

  void report(const ServiceConfig& service) const {
    const std::string section =
        service.route.kind == RouteKind::kHaproxy ? haproxy_section(service) : "";
    if (!options_.dry_run) {
      fmt::print(stderr,
                 "The container is stopped, and its volumes are untouched. Take it out of whatever "
                 "would start it again, such as its Compose file.\nAppend the block to {}. Every "
                 "monitor needs that, and {}. Then reload them.\n",
                 options_.config, draft_.directory.c_str());
    }
    if (!section.empty())
      fmt::print(stderr, "HAProxy still needs this; `specreds haproxy` prints its whole file:\n{}",
                 section);
    if (!options_.json) return fmt::print("{}", draft_.block());
    fmt::print("{}\n", to_text({{"service", name_},
                                {"block", draft_.block()},
                                {"directory", draft_.directory.native()},
                                {"left_out", draft_.left_out},
                                {"warnings", draft_.warnings},
                                {"haproxy", section}}));
  }

  const Options& options_;
  const ImageSpec disk_;
  const std::string text_;
  const Config config_;
  const HostConfig host_;
  Docker docker_;
  const Json container_;
  const std::string id_;
  const Cluster cluster_;
  Store store_;
  const StoreLock container_lock_;
  const StoreLock disk_lock_;
  Target target_;
  std::string name_;
  std::vector<Source> sources_;
  Draft draft_;
  bool may_kill_ = false;
};

}  // namespace

void run(const Options& options) {
  try {
    Adoption adoption(options);
    options.undo ? adoption.undo() : adoption.adopt();
  } catch (const Error& error) {
    fail(error.code(), "cannot {} {}: {}", options.undo ? "undo the adoption of" : "adopt",
         one_line(options.container), error.what());
  }
}

}  // namespace specreds::adopt
