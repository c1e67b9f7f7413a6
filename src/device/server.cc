#include "device/server.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <csignal>
#include <semaphore>
#include <thread>

#include "base/error.h"
#include "base/json.h"
#include "base/log.h"
#include "device/fuse_file.h"
#include "device/loop.h"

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

/// Tells the machine about the disk's size and phase, on a thread that may block.
class Publisher {
 public:
  explicit Publisher(std::string id) : id_(std::move(id)) {}

  void notify() { changes_.release(); }

  std::jthread follow(const Disk& disk) {
    publish_phase(disk);
    return std::jthread([this, &disk, size = disk.size_bytes()](const std::stop_token& stop) mutable {
      const std::stop_callback wake(stop, [this] { notify(); });
      for (changes_.acquire(); !stop.stop_requested(); changes_.acquire()) {
        try {
          publish_phase(disk);
          if (std::exchange(size, disk.size_bytes()) == size) continue;
          resize_loop(attached_loops().at(file_name(id_)));
        } catch (const std::exception& error) {
          log::warning(id_, "{}", error.what());
        }
      }
    });
  }

 private:
  void publish_phase(const Disk& disk) {
    const DiskPhase phase = disk.phase();
    if (phase == DiskPhase::kLost) return replace_file(path_of(id_, ".phase"), "lost");
    replace_file(path_of(id_, ".phase"), phase == DiskPhase::kChild ? "child" : "parent");
  }

  std::string id_;
  std::counting_semaphore<> changes_{0};
};

}  // namespace

int run(const std::string& id) {
  if (check_system(fork(), "cannot fork") > 0) return 0;
  setsid();
  (void)std::signal(SIGPIPE, SIG_IGN);
  protect_from_memory_pressure();
  log::configure(log::Level::kInfo);

  Publisher publisher(id);
  std::unique_ptr<Disk> disk;
  std::jthread publishing;
  try {
    alarm(kOpenLimit.count());
    const Json request = parse_json(
        Descriptor(dup(STDIN_FILENO)).read_all(kMaxSmallFileBytes, "the request"), "the request");
    const Cluster cluster(request.at("ceph").get<CephArguments>(), Cluster::kNoTimeout);
    std::filesystem::current_path("/");
    disk = std::make_unique<Disk>(cluster, ImageSpec::parse(request.at("image").get<std::string>()),
                                  DiskOptions{.role = request.at("child") == true ? Role::kChild : Role::kParent,
                                              .generation = request.at("generation"),
                                              .on_change = [&] { publisher.notify(); }});
    alarm(0);
    publishing = publisher.follow(*disk);
  } catch (const std::exception& error) {
    reply({{"code", code_of(error)}, {"message", error.what()}});
    return 1;
  }
  reply({{"code", 0}});
  serve_file(Descriptor(kFuseChannel), file_name(id), *disk);
  return 0;
}

}  // namespace specreds::device_server
