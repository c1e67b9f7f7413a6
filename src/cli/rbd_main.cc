// `rbd`: takes the commands that SpecREDS adds, and becomes the stock rbd for all the others.
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include "base/error.h"
#include "base/files.h"
#include "base/output.h"
#include "base/process.h"
#include "base/text.h"
#include "cli/ceph_options.h"
#include "cli/rbd_commands.h"

namespace specreds::cli {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string>;

constexpr const char* kAddedHelp = R"(
Added by SpecREDS:
    super                             Make a child of an image, for a backup to recover on.
    collapse                          Show whether the parent is dirty, or keep one side.
    map -t specreds                   Map the parent; 'unmap' and 'showmapped -t specreds' too.
)";

fs::path find_stock_rbd() {
  // Debian's package moves the stock command to this name.
  const fs::path own = program_directory();
  if (fs::exists(own / "rbd.distrib")) return own / "rbd.distrib";
  // Only directories after our own, or two copies of this program could call each other for ever.
  const char* path = std::getenv("PATH");  // NOLINT(concurrency-mt-unsafe)
  fs::path found;
  for (const fs::path directory : split(path != nullptr ? path : "", ":")) {
    std::error_code missing;
    if (fs::equivalent(directory / "rbd", own / "rbd", missing)) {
      found.clear();
    } else if (found.empty() && access((directory / "rbd").c_str(), X_OK) == 0) {
      found = directory / "rbd";
    }
  }
  if (found.empty() && own != "/usr/bin" && fs::exists("/usr/bin/rbd")) found = "/usr/bin/rbd";
  if (found.empty()) fail(ENOENT, "cannot find the stock rbd; install ceph-common");
  return found;
}

int become_stock_rbd(char** argv) {
  const fs::path stock = find_stock_rbd();
  return check_system(execv(stock.c_str(), argv), "cannot run {}", stock.c_str());
}

/// Removes the first word that is no option, and returns it. Returns "" if an option that this
/// program does not know comes first, since that may or may not have a value.
std::string take_command(Words& words) {
  static const std::set<std::string> kWithValue{
      "-c",      "--conf",    "--cluster",  "--id",         "--user", "-n",
      "--name",  "-m",        "--mon_host", "--mon-host",   "-K",     "--keyfile",
      "-k",      "--keyring", "--key",      "-p",           "--pool", "--namespace",
      "--image", "--format",  "-t",         "--device-type"};
  for (std::size_t i = 0; i < words.size(); ++i) {
    std::string word = words[i];
    if (!word.starts_with('-')) {
      words.erase(words.begin() + static_cast<long>(i));
      return word;
    }
    if (kWithValue.contains(word)) {
      ++i;
    } else if (word.find('=') == std::string::npos && word != "--no-progress" &&
               word != "--pretty-format") {
      break;
    }
  }
  return "";
}

/// The value of -t, or "".
std::string device_type(const Words& words) {
  for (auto word = words.begin(); word != words.end(); ++word) {
    if ((*word == "-t" || *word == "--device-type") && word + 1 != words.end()) return word[1];
    if (word->starts_with("--device-type=")) return word->substr(word->find('=') + 1);
    if (word->starts_with("-t") && word->size() > 2) return word->substr(2);
  }
  return "";
}

void define_options(CLI::App& app, const std::string& command, RbdArguments& arguments) {
  app.footer(kCephOptionsHelp);
  if (command != "showmapped") {
    app.add_option("image-spec", arguments.spec,
                   command == "unmap" ? "A device, or an image" : "[POOL/[NAMESPACE/]]IMAGE");
    app.add_option("-p,--pool", arguments.pool, "Pool name");
    app.add_option("--namespace", arguments.rados_namespace, "Namespace name");
    app.add_option("--image", arguments.image, "Image name");
    app.add_flag("--no-progress", arguments.no_progress, "Disable progress output");
  }
  app.add_option("--format", arguments.format, "Output format")
      ->check(CLI::IsMember({"plain", "json"}));
  app.add_flag("--pretty-format", arguments.pretty_format, "Indent the JSON");
  if (command == "super") {
    app.description(
        "Make a child of an image, map it, and print its device. The parent carries on.");
    app.add_flag("--no-map", arguments.no_map, "Do not map the child");
    app.add_flag("--final", arguments.is_final,
                 "Depose the parent now, and fence a stock client too");
  } else if (command == "collapse") {
    app.description("Print whether the parent is dirty or clean, or keep one of parent and child.");
    auto* promote =
        app.add_flag("--promote", arguments.promote,
                     "Keep the child and fold it; if dirty, discard it and exit with 16");
    app.add_flag("--abort", arguments.abort, "Keep the parent")->excludes(promote);
  } else {
    app.add_option("-t,--device-type")->description("specreds");
  }
  if (command == "map") {
    app.description("Map an image's parent to a block device, and print the device.");
    app.add_option("-o,--options", arguments.map_options, "'child' maps the existing child instead")
        ->check(CLI::IsMember({"child"}));
    app.add_flag("--exclusive")->description("Accepted; it always is");
  }
}

int after_stock_rbd(const char* argument, const char* addition) {
  const int status =
      wait_for(spawn({{find_stock_rbd(), argument}}, {-1, STDOUT_FILENO, STDERR_FILENO}));
  fmt::print("{}", addition);
  return status;
}

/// The stock completion script asks `rbd bash-completion WORDS` what may come next.
int list_options(const std::string& command) {
  CLI::App app;
  RbdArguments unused;
  define_options(app, command, unused);
  for (const CLI::Option* option : app.get_options()) {
    for (const std::string& name : option->get_lnames()) {
      fmt::print("|--{}{}", name, option->get_items_expected_min() > 0 ? " arg" : "");
    }
  }
  fmt::print("|\n");
  return 0;
}

int run(int argc, char** argv) {
  Words words(argv + 1, argv + argc);
  if (words == Words{"help"} || words == Words{"--help"} || words == Words{"-h"}) {
    return after_stock_rbd(argv[1], kAddedHelp);
  }
  if (words == Words{"bash-completion"}) return after_stock_rbd(argv[1], "|super|collapse|\n");
  if (words.size() > 1 && words[0] == "bash-completion" &&
      (words[1] == "super" || words[1] == "collapse")) {
    return list_options(words[1]);
  }
  std::string command = take_command(words);
  if (command == "help") {
    command = take_command(words);
    words.emplace_back("--help");
  }
  if (command == "device") {
    command = take_command(words);
    if (command == "list" || command == "ls") command = "showmapped";
    if (command == "super" || command == "collapse") command.clear();
  }
  const std::string type = device_type(words);
  const bool perhaps_ours = command == "unmap" && type.empty();
  const bool on_devices = command == "map" || command == "unmap" || command == "showmapped";
  if (command != "super" && command != "collapse" && !perhaps_ours &&
      !(on_devices && type == "specreds")) {
    return become_stock_rbd(argv);
  }

  CLI::App app("", "rbd " + command);
  RbdArguments arguments;
  define_options(app, command, arguments);
  if (command == "unmap") app.add_option("-o,--options")->description("Ignored");
  arguments.ceph = take_ceph_options(app, words);
  std::reverse(words.begin(), words.end());
  try {
    app.parse(words);
  } catch (const CLI::ParseError& error) {
    if (perhaps_ours) return become_stock_rbd(argv);
    if (error.get_exit_code() == 0) return app.exit(error);
    fail(EINVAL, "{}; see: rbd help {}", error.what(), command);
  }
  if (command == "super") return rbd_super(arguments);
  if (command == "collapse") return rbd_collapse(arguments);
  if (command == "map") return rbd_map(arguments);
  if (command == "showmapped") return rbd_list_mapped(arguments);
  try {
    if (const auto status = rbd_unmap(arguments)) return *status;
  } catch (const Error& error) {
    // It may be one of the stock command's own arguments.
    if (!perhaps_ours || error.code() != EINVAL) throw;
  }
  if (!perhaps_ours)
    fail(EINVAL, "{}{} is not mapped by SpecREDS", arguments.spec, arguments.image);
  return become_stock_rbd(argv);
}

}  // namespace
}  // namespace specreds::cli

int main(int argc, char** argv) {
  const int status = specreds::run_main("rbd", [&] { return specreds::cli::run(argc, argv); });
  std::_Exit(status);  // A fold that timed out may still have threads in Ceph.
}
