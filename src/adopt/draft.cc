#include "adopt/draft.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "setup/toml_text.h"

namespace specreds::adopt {
namespace {

constexpr std::size_t kMaxInlineBytes = 1000;

/// Such names often belong to the path of a key, or to the size of a key cache.
bool names_secret(const std::string& name, const std::string& value) {
  const std::string upper = in_capitals(name);
  if ((upper.ends_with("FILE") && value.starts_with('/')) || upper.ends_with("SIZE")) return false;
  return Mask::holds_secret(name, value) || upper.ends_with("AUTH") ||
         upper.find("AUTH.") != std::string::npos;
}

/// For one word of a command, or a whole script.
bool contains_secret(const std::string& text, const Mask& known) {
  std::string option;
  const Words words = split(text);
  for (const std::string& word : words) {
    const auto equals = word.find('=');
    const bool is_value = !option.empty() && !word.starts_with('-');
    if (Mask::holds_secret("", word) || (word.starts_with("-p") && word.size() > 2) ||
        (is_value && (option == "-a" || names_secret(option, word))) ||
        (equals != std::string::npos &&
         names_secret(word.substr(0, equals), word.substr(equals + 1)))) {
      return true;
    }
    option = (word.starts_with('-') || words.size() > 1) && equals == std::string::npos ? word : "";
  }
  return known.apply(text, text.size() * 3) != printable(text);
}

}  // namespace

std::string Draft::keep_secret(const std::string& name, const std::string& value) {
  const std::string file = is_plain_name(name) ? name : "secret-" + stable_digest(name);
  secrets[file] = value;
  return directory / "secrets" / file;
}

void Draft::learn_secret(const std::string& name, const std::string& value) {
  // These are in too many other settings for that to hide them.
  for (const char* common : {"postgres", "mysql", "redis", "root", "yes", "true", "false"}) {
    if (value == common) return;
  }
  if (names_secret(name, value)) mask.add_secret(value);
}

Json Draft::setting(const std::string& name, const std::string& value) {
  learn_secret(name, value);
  const bool is_plain = !names_secret(name, value) && !contains_secret(value, mask);
  if (value.empty() || (is_plain && value.size() <= kMaxInlineBytes)) return value;
  return {{"file", keep_secret(name, value)}};
}

Json Draft::command(const std::string& name, const Words& words) {
  Json list = Json::array();
  std::string option;
  for (const std::string& word : words) {
    const bool is_secret = contains_secret(word, mask) ||
                           (!option.empty() && contains_secret(option + " " + word, Mask()));
    const std::string file = fmt::format("{}-{}", name, list.size());
    list.push_back(is_secret || word.size() > kMaxInlineBytes
                       ? Json{{"file", keep_secret(file, word)}}
                       : Json(word));
    option = word.starts_with('-') && word.find('=') == std::string::npos && !is_secret ? word : "";
  }
  return list;
}

std::string Draft::block() const {
  return toml_text({{"service", Json::array({service})}});
}

void Draft::write_files(bool keeps_files) const {
  if (!keeps_files) std::filesystem::remove_all(directory / "files");
  for (const char* part : {"secrets", "files"}) {
    std::filesystem::create_directory(directory / part);
    std::filesystem::permissions(directory / part, std::filesystem::perms::owner_all);
  }
  // The reader drops one line break, so a value that ends in one keeps it.
  for (const auto& [name, value] : secrets) {
    if (!std::filesystem::exists(directory / "secrets" / name))
      replace_file(directory / "secrets" / name, value + "\n");
  }
  SentFiles missing = files;
  std::erase_if(missing, [&](const SentFile& file) {
    return std::filesystem::exists(
        std::filesystem::symlink_status(directory / "files" / file.path));
  });
  unpack_files(missing, directory / "files");
  check_system(syncfs(Descriptor::open(directory, O_RDONLY).get()), "cannot write {}",
               directory.c_str());
}

std::map<std::string, std::string> environment_of(const Json& config) {
  std::map<std::string, std::string> variables;
  for (const std::string& entry : member<Words>(config, "Env")) {
    if (const auto equals = entry.find('='); equals != std::string::npos)
      variables[entry.substr(0, equals)] = entry.substr(equals + 1);
  }
  return variables;
}

}  // namespace specreds::adopt
