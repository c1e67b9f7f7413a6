#include "volume/volumes.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <future>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/wait.h"
#include "device/holders.h"
#include "device/verdict.h"
#include "disk/superposition.h"
#include "hosts/docker.h"
#include "hosts/driver_protocol.h"
#include "volume/boot.h"
#include "volume/filesystem.h"
#include "volume/growth.h"
#include "volume/hold.h"
#include "volume/neighbours.h"
#include "volume/old_gates.h"
#include "volume/space_record.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;

constexpr int kFileVersion = 1;
constexpr auto kTurnLimit = 100s;
/// Less than a monitor waits for a release.
constexpr auto kSettleLimit = 2s;
constexpr auto kUnmountLimit = 10s;
/// For a disk that is lost, there is nothing to be saved by waiting.
constexpr auto kLostUnmountLimit = 1s;
constexpr auto kEmptyAnswerLimit = 1500ms;
constexpr std::size_t kMaxUsers = 1024;

const std::string& checked(const std::string& name) {
  if (!is_plain_name(name)) {
    fail(EINVAL, "a volume's name is up to 200 letters, digits, '_', '.' and '-'");
  }
  return name;
}

fs::path directory_of(const std::string& name) {
  return fs::path("/run/specreds/mounts") / checked(name);
}

fs::path users_path(const std::string& name) {
  return fs::path("/run/specreds/users") / (checked(name) + ".json");
}

std::vector<std::string> read_users(const std::string& name) {
  const fs::path path = users_path(name);
  if (!fs::exists(path)) return {};
  return parse_versioned(read_file(path), kFileVersion, path.native()).at("users");
}

void write_users(const std::string& name, const std::vector<std::string>& users) {
  fs::create_directories(users_path(name).parent_path());
  replace_file(users_path(name), to_text({{"version", kFileVersion}, {"users", users}}),
               Durability::kUntilReboot);
}

/// Empty if it is not mounted.
std::optional<Space> measure_and_record(const Mapping& mapped, Space space) {
  if (!measure_filesystem(mapped.device, directory_of(mapped.volume), space)) return std::nullopt;
  space.grows_unmounted = grows_only_unmounted(directory_of(mapped.volume));
  record_space(mapped.volume, space);
  return space;
}

std::optional<Space> measure_again(const Mapping& mapped) {
  return measure_and_record(mapped, recorded_space(mapped.volume).value_or(Space()));
}

/// Any other volume keeps the promise that a completed write is durable.
bool is_monitors_backup(std::string_view name, const VolumeOptions& wanted) {
  return (InstanceName::parse(name) || InstanceName::is_of_drill(name)) &&
         wanted.role == Role::kChild && wanted.hold;
}

/// Mounts it, with the changes that only a parent may get.
void mount_disk(const Mapping& mapped, const std::string& type, const VolumeOptions& wanted) {
  const auto options = split(wanted.mount_options, ",");
  const bool may_change = wanted.role == Role::kParent &&
                          std::find(options.begin(), options.end(), "ro") == options.end();
  const auto growth = may_change ? grow_before_mounting(mapped.device) : UnmountedGrowth();
  if (!growth.failure.empty()) log::warning(mapped.volume, "{}", growth.failure);
  // Its flushes give the order of its writes. The options, or the superblock, could turn them off.
  const bool needs_flushes = type == "ext4" && is_monitors_backup(mapped.volume, wanted);
  mount_filesystem(mapped.device, directory_of(mapped.volume), type,
                   wanted.mount_options + (needs_flushes ? ",barrier=1" : ""));
  if (may_change) remove_lost_and_found(directory_of(mapped.volume), growth.made_lost_and_found);
  measure_and_record(mapped, {.cannot_grow = growth.failure});
}

std::optional<GuardRequest> guard_for(const std::string& name, const VolumeOptions& wanted) {
  if (!wanted.hold && !wanted.gate) return std::nullopt;
  GuardRequest guard{.directory = directory_of(name), .hold_marker = hold_marker(name)};
  if (wanted.hold) guard.hold = {wanted.hold->probe_port, wanted.hold->probe_sources};
  if (!wanted.gate) return guard;
  GateRules gate{wanted.gate->probe_port};
  for (const SocketAddress& inside : wanted.gate->inside) {
    gate.inside.emplace_back(inside.address, inside.port);
  }
  guard.gate = std::move(gate);
  return guard;
}

void unmount_and_unmap(const std::string& name, const std::optional<Mapping>& mapped) {
  const bool works = !mapped || mapped->works();
  if (!unmount_filesystem(directory_of(name), works ? kUnmountLimit : kLostUnmountLimit)) {
    fail(EBUSY, "cannot unmount {}: it is in use by {}; end that first", directory_of(name).c_str(),
         mapped ? describe_holders(mapped->device) : "another program");
  }
  if (!mapped) return;
  unmap_disk(*mapped);
  log::info(name, "unmapped {}", mapped->device);
}

}  // namespace

/// The right to change one volume.
class Volumes::Turn {
 public:
  Turn(Volumes& volumes, const std::string& name) : Turn(volumes, name, kTurnLimit) {
    if (!taken_) {
      fail(EBUSY, "volume {} is still growing, or an earlier request for it is waiting for Ceph",
           name_);
    }
  }
  /// For work that can be left out. Ask is_taken().
  Turn(Volumes& volumes, const std::string& name, Clock::duration limit)
      : volumes_(volumes), name_(checked(name)) {
    MutexLock lock(volumes_.mutex_);
    taken_ = volumes_.turn_ended_.wait_for(lock, limit, [&]() REQUIRES(volumes_.mutex_) {
      return volumes_.busy_.insert(name_).second;
    });
  }
  ~Turn() {
    if (!taken_) return;
    const MutexLock lock(volumes_.mutex_);
    volumes_.busy_.erase(name_);
    volumes_.turn_ended_.notify_all();
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;

  [[nodiscard]] bool is_taken() const { return taken_; }

 private:
  Volumes& volumes_;
  std::string name_;
  bool taken_ = false;
};

Volumes::Volumes(CephArguments ceph, const std::string& other_site)
    : ceph_(std::move(ceph)),
      cluster_(ceph_, Cluster::kControlTimeout),
      state_directory_(state_directory() / "volumes") {
  fs::create_directories(state_directory_);
  if (other_site.empty()) return;
  other_site_ = {"--conf=" + fs::absolute(other_site).native(), "--name=" + cluster_.user()};
  (void)Cluster(other_site_, Cluster::kControlTimeout);  // So that a mistake shows now.
}

fs::path Volumes::definition_path(const std::string& name) const {
  return state_directory_ / (checked(name) + ".json");
}

void Volumes::create(const std::string& name, const OptionMap& given) {
  const Turn turn(*this, name);
  if (name == kStatusVolume || name.ends_with(kHoldSuffix))
    fail(EINVAL, "the name {} is reserved", name);
  const bool guesses = VolumeOptions::parse(name, given).guesses;
  if (fs::exists(definition_path(name))) {
    if (given.empty() || options(name) == given) return;
    fail(EEXIST, "volume {} exists, with other options", name);
  }
  if (to_text(given).size() > kMaxSmallFileBytes * 3 / 4) fail(EFBIG, "its options are too long");
  forget_space(name);  // An older driver may have removed a volume of this name.
  if (guesses) verdict::prepare(name);
  replace_file(definition_path(name), to_text({{"version", kFileVersion}, {"options", given}}));
}

void Volumes::remove(const std::string& name) {
  const Turn turn(*this, name);
  // Docker removes only a volume that no container has, so any users that are left missed their
  // unmount while the driver was down.
  detach(name);
  forget_space(name);
  fs::remove(definition_path(name));
  verdict::forget(name);
}

void Volumes::confirm(const std::string& name, std::uint64_t generation) const {
  // The request to create it may have been overtaken.
  (void)wait_until(kSettleLimit, [&] { return has(name); }, 5ms);
  if (!VolumeOptions::parse(name, options(name)).guesses) fail(EINVAL, "{} is no guess", name);
  if (generation != 0) return verdict::ask(name, generation);
  verdict::call_off(name);
}

fs::path Volumes::mount(const std::string& name, const std::string& user) {
  const Turn turn(*this, name);
  require_open_host();
  auto existing = mapping(name);
  if (!existing || !existing->works() || !is_mounted(existing->device, directory_of(name))) {
    detach(name);
    existing = attach(name);
  }
  auto users = read_users(name);
  if (users.size() == kMaxUsers) fail(EMFILE, "volume {} has {} users already", name, kMaxUsers);
  users.push_back(user);
  write_users(name, users);
  return existing->door.empty() ? directory_of(name) : fs::path(existing->door);
}

void Volumes::unmount(const std::string& name, const std::string& user) {
  const Turn turn(*this, name);
  auto users = read_users(name);
  if (const auto found = std::find(users.begin(), users.end(), user); found != users.end()) {
    users.erase(found);
    write_users(name, users);
  }
  if (users.empty()) detach(name);
}

void Volumes::release(const std::string& name) {
  const Turn turn(*this, name);
  std::optional<Mapping> mapped;
  const bool settled = wait_until(kSettleLimit, [&] {
    mapped = mapping(name);
    if (mapped && !mapped->works()) fail(ESTALE, "the disk of {} is {}", name, mapped->phase);
    return !mapped || !mapped->has_log || mapped->phase == "parent";
  });
  if (!settled) fail(EAGAIN, "what {} wrote as a child is not committed yet", name);
  release_traffic(name, [&] {
    if (mapped) end_hold(*mapped);
  });
}

void Volumes::sync(const std::string& name) {
  const Turn turn(*this, name);
  sync_mounted(name);
}

void Volumes::sync_mounted(const std::string& name) {
  if (mountpoint(name).empty()) return;
  check_system(syncfs(Descriptor::open(directory_of(name), O_RDONLY).get()), "cannot sync {}",
               name);
}

Mapping Volumes::attach(const std::string& name) {
  auto wanted = VolumeOptions::parse(name, options(name));
  const ImageSpec image = cluster_.complete(wanted.image);
  if (wanted.hold) wanted.hold = with_local_aliases(*wanted.hold);
  auto holding = in_parallel("rules", [&] {
    if (wanted.hold) hold_traffic(name, *wanted.hold);
  });
  try {
    wanted.commit.other_site = other_site_;
    for (ImageSpec& member : wanted.commit.members) member = cluster_.complete(member);
    if (wanted.guesses) verdict::prepare(name);
    Mapping mapped =
        map_disk({ceph_, image, wanted.role, wanted.generation, name, wanted.commit,
                  guard_for(name, wanted), is_monitors_backup(name, wanted), wanted.guesses});
    std::string type;
    // A child is in a hurry, and its parent was examined in full.
    if (wanted.role == Role::kChild) type = detect_filesystem(mapped.device, Search::kOursOnly);
    if (type.empty()) type = detect_filesystem(mapped.device, Search::kEveryKind);
    const bool formatting = type.empty();
    if (formatting) {
      // The mapping keeps other writers out while Ceph itself is asked whether there is any data.
      if (!Superposition(cluster_, image).is_blank()) {
        fail(EUCLEAN, "{} holds data but no file system, so it is not formatted", image.str());
      }
      if (!wanted.format) fail(ENODATA, "{} is blank; set format=true to format it", image.str());
      type = wanted.filesystem.empty() ? "ext4" : wanted.filesystem;
      log::info(name, "formatting {} as {}", image.str(), type);
      make_filesystem(mapped.device, type);
    }
    if (wanted.filesystem.empty() ? type != "ext4" && type != "xfs" : type != wanted.filesystem) {
      fail(EMEDIUMTYPE, "{} holds {}, not {}", image.str(), type,
           wanted.filesystem.empty() ? "ext4 or xfs" : wanted.filesystem);
    }
    mount_disk(mapped, type, wanted);
    if (formatting) {
      check_system(chown(directory_of(name).c_str(), wanted.owner_user, wanted.owner_group),
                   "cannot set the owner of {}", name);
    }
    holding.get();
    require_open_host();  // A shutdown that began meanwhile may not have seen this disk.
    forget_container_neighbours();
    log::info(name, "mounted the {} of {} from {}", mapped.phase, image.str(), mapped.device);
    return mapped;
  } catch (...) {
    if (holding.valid()) holding.wait();
    detach(name);
    throw;
  }
}

void Volumes::detach(const std::string& name) {
  if (has_users(name)) write_users(name, {});
  if (fs::exists(users_path(name))) forget_container_neighbours();
  const auto mapped = mapping(name);
  if (mapped) verdict::call_off(name);  // Its writes would wait for that.
  // A container that dies of a full disk may not live from one measurement to the next.
  if (mapped && mapped->works()) measure_again(*mapped);
  try {
    unmount_and_unmap(name, mapped);
  } catch (const Error& error) {
    const auto now = mapping(name);
    if (error.code() != EBUSY || !now || now->works()) throw;
    // It can write nothing more, so whoever holds it can do no harm.
    log::warning(name, "leaving its {} disk behind: {}", now->phase, error.what());
    abandon_filesystem(directory_of(name));
    abandon_disk(*now);
  }
  release_traffic(name);
  remove_gate_rules(name);
  fs::remove(users_path(name));
}

std::uint64_t Volumes::measure(const Mapping& mapped) {
  if (mapped.stalled_for >= kStalledDisk) return 0;
  const Turn turn(*this, mapped.volume, 0s);
  const auto space = turn.is_taken() ? measure_again(mapped) : std::nullopt;
  if (!space || mapped.phase != "parent") return 0;
  const std::uint64_t bytes = device_bytes(mapped.device);
  return bytes == space->grown_to_bytes ? 0 : bytes;
}

bool Volumes::grow(const std::string& name) {
  // Until the release, a promoted child is still part of a failover.
  if (is_held(name)) return false;
  const Turn turn(*this, name, 0s);
  const auto mapped = turn.is_taken() ? mapping(name) : std::nullopt;
  if (!mapped || mapped->phase != "parent" || is_held(name)) return false;
  auto space = measure_again(*mapped);
  if (!space) return false;
  const std::uint64_t bytes = device_bytes(mapped->device);
  try {
    grow_mounted(mapped->device, directory_of(name));
    space->grown_to_bytes = bytes;
    space->cannot_grow.clear();
  } catch (const Error& error) {
    // A host that may not try knows less than the attempt before the mount found out.
    const bool is_news = error.code() != EPERM || space->cannot_grow.empty();
    if (is_news && std::exchange(space->cannot_grow, error.what()) != error.what()) {
      log::warning(name, "its file system does not fill its disk: {}", error.what());
    }
  }
  measure_and_record(*mapped, *space);
  return true;
}

std::optional<bool> Volumes::is_empty(const std::string& name) {
  // A read cannot be called off, so its thread is left behind if the disk stalls. It keeps its
  // turn, and so there is only ever one.
  std::packaged_task<std::optional<bool>()> look([this, name]() -> std::optional<bool> {
    const Turn turn(*this, name, kStalledDisk);
    const auto mapped = turn.is_taken() ? mapping(name) : std::nullopt;
    const bool readable = mapped && mapped->works() && mapped->stalled_for < kStalledDisk &&
                          is_mounted(mapped->device, directory_of(name));
    if (!readable) return std::nullopt;
    return has_no_file(directory_of(name));
  });
  auto answer = look.get_future();
  leave_running("is-empty", std::move(look));
  if (answer.wait_for(kEmptyAnswerLimit) != std::future_status::ready) return std::nullopt;
  return answer.get();
}

bool Volumes::has(const std::string& name) const {
  return is_plain_name(name) && fs::exists(definition_path(name));
}

bool Volumes::is_guarded(const std::string& name) const {
  const OptionMap given = options(name);
  return given.contains("gate") ||
         (given.contains("hold") && (is_held(name) || mountpoint(name).empty()));
}

std::vector<std::string> Volumes::names() const {
  std::vector<std::string> found;
  for (const auto& entry : fs::directory_iterator(state_directory_)) {
    if (entry.path().extension() == ".json") found.push_back(entry.path().stem());
  }
  return found;
}

OptionMap Volumes::options(const std::string& name) const {
  const fs::path path = definition_path(name);
  if (!fs::exists(path)) fail(ENOENT, "no such volume: {}", name);
  return parse_versioned(read_file(path), kFileVersion, path.native()).at("options");
}

fs::path Volumes::mountpoint(const std::string& name) {
  return fs::exists(users_path(name)) ? directory_of(name) : fs::path();
}

bool Volumes::has_users(const std::string& name) try {
  return !read_users(name).empty();
} catch (const Error&) {  // The file went just now.
  return false;
}

std::optional<Mapping> Volumes::mapping(const std::string& name) {
  for (Mapping& mapped : list_mappings()) {
    if (mapped.volume == name) return std::move(mapped);
  }
  return std::nullopt;
}

}  // namespace specreds
