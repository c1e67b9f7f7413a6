#include "device/verdict.h"

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/log.h"
#include "base/wait.h"
#include "recovery/guess.h"

namespace specreds::verdict {
namespace {

namespace fs = std::filesystem;

constexpr int kVersion = 1;
/// It is part of a failover's outage.
constexpr auto kPoll = 3ms;

fs::path directory_of(const std::string& volume) {
  return fs::path("/run/specreds/guesses") / volume;
}

void post(const fs::path& path, Json message) {
  message["version"] = kVersion;
  replace_file(path, to_text(message), Durability::kUntilReboot);
}

Json await(const fs::path& path, const char* what) {
  if (!wait_until(kLimit, [&] { return fs::exists(path); }, kPoll))
    fail(ETIMEDOUT, "the guess got no {} within {} s", what, kLimit.count());
  return parse_versioned(read_file(path), kVersion, path.native());
}

}  // namespace

void ask(const std::string& volume, std::uint64_t generation) {
  post(directory_of(volume) / "question", {{"generation", generation}});
  const Json answer = await(directory_of(volume) / "answer", "verdict");
  if (answer.at("code") != 0) throw Error(answer.at("code"), answer.at("message"));
  if (answer.at("generation") != generation) fail(ESTALE, "the guess has another generation");
}

void call_off(const std::string& volume) {
  const fs::path question = directory_of(volume) / "question";
  if (fs::exists(directory_of(volume)) && !fs::exists(question))
    post(question, {{"generation", 0}});
}

void give(const std::string& volume, recovery::Guess& guess) {
  Json answer{{"code", 0}};
  try {
    const std::uint64_t generation =
        await(directory_of(volume) / "question", "generation").at("generation");
    if (generation == 0) fail(ECANCELED, "the guess was called off");
    guess.confirm(generation);
    answer["generation"] = generation;
    log::info(volume, "its guess was right, and it is the child of generation {}", generation);
  } catch (const std::exception& error) {
    guess.give_up();
    answer = {{"code", code_of(error)}, {"message", error.what()}};
    log::info(volume, "{}", error.what());
  }
  try {
    post(directory_of(volume) / "answer", answer);
  } catch (const Error&) {  // The volume has been removed.
  }
}

void prepare(const std::string& volume) {
  fs::create_directories(directory_of(volume));
  fs::remove(directory_of(volume) / "answer");
}

void forget(const std::string& volume) {
  std::error_code ignored;  // Its server may be answering just now.
  fs::remove_all(directory_of(volume), ignored);
}

}  // namespace specreds::verdict
