#include "adopt/workshop.h"

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"

namespace specreds::adopt {
namespace {

constexpr std::size_t kMaxToolOutputBytes = 1U << 20;
constexpr std::size_t kMaxComplaintBytes = 600;
constexpr std::chrono::days kToolLimit{7};

Json workshop_mounts(Docker& docker, const std::vector<Json>& sources, const std::string& volume) {
  Json mounts = Json::array();
  auto add = [&](const std::string& type, const std::string& source, const std::string& target) {
    mounts.push_back({{"Type", type},
                      {"Source", source},
                      {"Target", target},
                      {"ReadOnly", target != Workshop::kDisk}});
    if (type == "volume") mounts.back()["VolumeOptions"] = {{"NoCopy", true}};
  };
  add("bind", "/usr", "/usr");
  add("bind", "/lib", "/lib");
  if (docker.get("/version").value("Arch", "") != "arm64") add("bind", "/lib64", "/lib64");
  for (std::size_t i = 0; i < sources.size(); ++i) {
    const std::string type = sources[i].at("Type");
    add(type, sources[i].at(type == "volume" ? "Name" : "Source"), Workshop::place_of(i));
  }
  if (!volume.empty()) add("volume", volume, Workshop::kDisk);
  return mounts;
}

}  // namespace

Workshop::Workshop(Docker& docker, const std::string& id, const std::vector<Json>& mounts,
                   const std::string& volume)
    : docker_(docker), name_(fmt::format("adoption-specreds-{:.12}", id)) {
  remove();
  try {
    const std::string empty_archive(1024, 0);
    docker.call("POST", "/images/create?fromSrc=-&tag=latest&repo=" + name_, Docker::kSlow, {},
                empty_archive);
    docker.call("POST", "/containers/create?name=" + name_, Docker::kSlow, {},
                to_text({{"Image", name_},
                         {"Cmd", Json::array({"/usr/bin/cat"})},
                         {"OpenStdin", true},
                         {"StdinOnce", true},
                         {"HostConfig",
                          {{"NetworkMode", "none"},
                           {"AutoRemove", true},
                           // Only with this can it read and set trusted.* attributes.
                           {"CapAdd", Json::array({"SYS_ADMIN"})},
                           {"SecurityOpt", Json::array({"label=disable"})},
                           {"Mounts", workshop_mounts(docker, mounts, volume)}}}}));
    std::string unused;
    input_.emplace(docker.open_stream(
        "POST", "/containers/" + name_ + "/attach?stream=1&stdin=1&stdout=1", "", unused));
    docker.call("POST", "/containers/" + name_ + "/start", Docker::kMount);
  } catch (const Error&) {
    remove();
    throw;
  }
}

Workshop::~Workshop() {
  try {
    remove();
  } catch (const std::exception& error) {
    log::warning(name_, "cannot remove this container and its image: {}", error.what());
  }
}

void Workshop::remove() {
  const std::string path = "/containers/" + name_;
  const bool is_gone = wait_until(Docker::kMount, [&] {
    return docker_.call("DELETE", path + "?force=1", Docker::kMount, {404, 409}).status == 404;
  });
  if (!is_gone) fail(EBUSY, "the container {} does not end", name_);
  docker_.call("DELETE", "/images/" + name_, Docker::kSlow, {404});
}

Workshop::Outcome Workshop::attempt(const std::vector<std::string>& words,
                                    const std::function<void(std::string_view)>& on_output) {
  Outcome outcome;
  auto keep = [&](int descriptor, std::string_view bytes) {
    if (descriptor == 1 && on_output) on_output(bytes);
    std::string& kept = descriptor == 1 ? outcome.output : outcome.complaint;
    kept +=
        bytes.substr(0, (descriptor == 1 ? kMaxToolOutputBytes : kMaxComplaintBytes) - kept.size());
  };
  const auto status = execute(docker_, name_, words, keep, Clock::now() + kToolLimit);
  if (!status) fail(ETIMEDOUT, "{} has not ended", words.front());
  outcome.status = *status;
  outcome.is_cut = outcome.output.size() == kMaxToolOutputBytes;
  outcome.complaint = one_line(outcome.complaint);
  return outcome;
}

std::string Workshop::run(const std::vector<std::string>& words) {
  Outcome outcome = attempt(words);
  if (outcome.status != 0)
    fail(EIO, "{} exited with {}: {}", words.front(), outcome.status, outcome.complaint);
  return std::move(outcome.output);
}

}  // namespace specreds::adopt
