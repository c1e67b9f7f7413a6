#include "device/server.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <csignal>

#include "base/error.h"
#include "base/json.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/thread.h"
#include "base/wait.h"
#include "commit/gate.h"
#include "device/fuse_file.h"
#include "device/guard.h"
#include "device/loop.h"
#include "device/verdict.h"
#include "recovery/guess.h"
#include "recovery/read_ahead.h"
#include "recovery/write_behind.h"

namespace specreds::device_server {
namespace {

/// Writing dirty pages back needs this process, so it must not be asked to reclaim or be killed
/// for memory. Both need CAP_SYS_RESOURCE, and it runs without them where that is missing.
void protect_from_memory_pressure() {
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  try {
    Descriptor::open("/proc/self/oom_score_adj", O_WRONLY).write_all("-1000", "oom_score_adj");
  } catch (const Error&) {
  }
}

void reply(const Json& message) {
  const Descriptor output(dup(STDOUT_FILENO));
  const auto null = Descriptor::open("/dev/null", O_RDWR);
  dup2(null.get(), STDIN_FILENO);
  dup2(null.get(), STDOUT_FILENO);
  try {
    output.write_all(to_text(message), "the reply");
  } catch (const Error&) {  // The caller is gone, so the FUSE file system is too.
  }
}

/// Tells the machine about the disk's size and health, on a thread that may block.
class Publisher {
 public:
  explicit Publisher(std::string id) : id_(std::move(id)) {}

  void notify() {
    const MutexLock lock(mutex_);
    notified_ = true;
    changed_.notify_all();
  }

  Thread follow(Backing& disk, const RequestLog& requests, std::string door) {
    door_ = std::move(door);
    publish_health(disk, requests);
    return Thread("health", [this, &disk, &requests,
                             size = disk.size_bytes()](const std::stop_token& stop) mutable {
      while (wait(stop)) {
        try {
          publish_health(disk, requests);
          if (const std::uint64_t now = disk.size_bytes(); now != size) {
            resize_loop(attached_loops().at(file_name(id_)));
            size = now;
          }
        } catch (const std::exception&) {  // Not attached yet, or /run is full. It tries again.
        }
      }
    });
  }

 private:
  bool wait(const std::stop_token& stop) {
    MutexLock lock(mutex_);
    changed_.wait_for(lock, stop, kHealthInterval,
                      [&]() REQUIRES(mutex_) { return std::exchange(notified_, false); });
    return !stop.stop_requested();
  }

  void publish_health(Backing& disk, const RequestLog& requests) {
    const Backing::Health health = disk.health();
    const char* phase = health.phase == DiskPhase::kChild ? "child" : "parent";
    // A time and not a duration, so that a server that hangs looks stalled too.
    const auto fine_until = Clock::now() + kHealthInterval - health.stalled_for;
    replace_file(path_of(id_, ".health"),
                 to_text({{"version", kRecordVersion},
                          {"phase", health.phase == DiskPhase::kLost ? "lost" : phase},
                          {"fine_until_ms", fine_until.time_since_epoch() / 1ms},
                          {"last_request_ms", requests.last_request().time_since_epoch() / 1ms},
                          // It has a driver of 033c608 wait for the phase before it releases.
                          {"has_log", health.has_log || health.writes_behind},
                          {"writes_behind", health.writes_behind},
                          {"door", door_},
                          {"replication", health.replication.to_json()}}),
                 Durability::kUntilReboot);
  }

  static constexpr auto kHealthInterval = 500ms;
  std::string id_;
  std::string door_;
  Mutex mutex_;
  std::condition_variable_any changed_;
  bool notified_ GUARDED_BY(mutex_) = false;
};

CommitOptions commit_options(const Json& request) {
  CommitOptions commit{parse_commit_mode(request.value("commit", "local")),
                       request.value("other_site", CephArguments()),
                       {},
                       request.value("held", false)};
  for (const std::string& member : request.value("members", std::vector<std::string>())) {
    commit.members.push_back(ImageSpec::parse(member));
  }
  return commit;
}

std::unique_ptr<Backing> hurry(std::unique_ptr<Backing> disk, bool is_guess) {
  using Trial = recovery::WriteBehind::Trial;
  disk = std::make_unique<recovery::ReadAhead>(std::move(disk));
  if (disk->health().has_log) return disk;
  return std::make_unique<recovery::WriteBehind>(std::move(disk),
                                                 is_guess ? Trial::kOver : Trial::kDue);
}

}  // namespace

int run(const std::string& id) {
  if (check_system(fork(), "cannot fork") > 0) return 0;
  setsid();
  (void)std::signal(SIGPIPE, SIG_IGN);
  protect_from_memory_pressure();
  log::configure(log::Level::kInfo);

  Publisher publisher(id);
  std::unique_ptr<Backing> disk;
  std::optional<commit::Gate> gate;
  std::optional<RequestLog> trace;
  Thread publishing;
  Thread confirming;
  std::string door;
  try {
    alarm(kOpenLimit.count());
    const Json request = parse_json(
        Descriptor(dup(STDIN_FILENO)).read_all(kMaxSmallFileBytes, "the request"), "the request");
    const Cluster cluster(request.at("ceph").get<CephArguments>(), Cluster::kNoTimeout);
    trace.emplace();
    std::filesystem::current_path("/");
    const std::string guessing = request.value("guess", "");
    disk =
        open_backing(cluster, ImageSpec::parse(request.at("image").get<std::string>()),
                     DiskOptions{.role = request.at("child") == true ? Role::kChild : Role::kParent,
                                 .generation = request.at("generation"),
                                 .on_change = [&] { publisher.notify(); },
                                 .yields_to_stock_clients = true,
                                 .is_unclaimed = !guessing.empty()},
                     commit_options(request));
    recovery::Guess* guess = nullptr;
    if (!guessing.empty()) disk.reset(guess = new recovery::Guess(std::move(disk)));
    if (request.value("hurries", false)) disk = hurry(std::move(disk), guess != nullptr);
    // A driver of 033c608 asks for this, if it is still running when its program is replaced.
    if (const std::uint16_t queue = request.value("gate_queue", std::uint16_t{0}); queue != 0) {
      gate.emplace(queue, [&](auto release) { disk->when_safe(std::move(release)); });
    }
    if (const Json guard = request.value("guard", Json()); !guard.is_null()) {
      door = start_guard(GuardRequest::from_json(guard), *disk, path_of(id, ".release"));
    }
    alarm(0);
    publishing = publisher.follow(*disk, *trace, door);
    if (guess != nullptr) {
      confirming = Thread("verdict", [&publisher, guessing, guess] {
        verdict::give(guessing, *guess);
        publisher.notify();
      });
    }
  } catch (const std::exception& error) {
    reply({{"code", code_of(error)}, {"message", error.what()}});
    return 1;
  }
  reply({{"code", 0}, {"door", door}});
  // It never returns from here: the guard, or a request to the other site, may still use the disk.
  try {
    serve_file(Descriptor(kFuseChannel), file_name(id), *disk, *trace);
  } catch (const std::exception& error) {
    log::error(file_name(id), "{}", error.what());
    std::_Exit(1);
  }
  std::_Exit(0);
}

}  // namespace specreds::device_server
