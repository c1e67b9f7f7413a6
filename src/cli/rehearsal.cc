#include "cli/rehearsal.h"

#include "base/error.h"
#include "base/random.h"
#include "base/text.h"

namespace specreds::cli {
namespace {

/// In an image with no shell, Docker's init exits with 127, and only the user has been tried.
constexpr int kNoSuchProgram = 42;

std::string run_rehearsal(Docker& docker, const std::string& path, const std::string& program) {
  try {
    docker.call("POST", path + "/start", Docker::kSlow);
  } catch (const Error& error) {
    // Only Docker's words tell an unknown user or group from a fault of the host.
    const std::string words = error.what();
    const auto at = std::min(words.find("unable to find user"), words.find("unable to find group"));
    if (at == std::string::npos) throw;
    return words.substr(at);
  }
  const Json ended =
      parse_json(docker.call("POST", path + "/wait", Docker::kSlow).body, "Docker's answer");
  // A program that is named by its path may be on the disk.
  if (ended.at("StatusCode") != kNoSuchProgram || program.find('/') != std::string::npos) return "";
  return fmt::format("its image has no program '{}'; for one on the disk, give its path",
                     one_line(program));
}

}  // namespace

std::string rehearse(Docker& docker, const ContainerConfig& container,
                     const ShellCommand& command) {
  const std::string& program = command.words.front();
  const std::string script = fmt::format(R"(command -v -- "$0" || exit {})", kNoSuchProgram);
  Json body{{"Image", container.image},
            {"User", command.user.empty() ? container.user : command.user},
            {"Entrypoint", Json::array({"/bin/sh", "-c", script, program})},
            {"Cmd", Json::array()},
            {"Healthcheck", {{"Test", Json::array({"NONE"})}}},
            {"HostConfig", {{"NetworkMode", "none"}, {"Init", true}}}};
  if (container.environment.contains("PATH"))
    body["Env"] = Json::array({"PATH=" + container.environment.at("PATH")});
  const std::string name = fmt::format("rehearsal-specreds-{:016x}", random_id());
  const std::string path = "/containers/" + name;
  auto remove = [&] { docker.call("DELETE", path + "?force=1&v=1", Docker::kSlow, {404}); };
  docker.call("POST", "/containers/create?name=" + name, Docker::kSlow, {}, to_text(body));
  std::string mistake;
  try {
    mistake = run_rehearsal(docker, path, program);
  } catch (const Error&) {
    remove();
    throw;
  }
  remove();
  return mistake;
}

}  // namespace specreds::cli
