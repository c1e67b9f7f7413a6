#pragma once

#include <string>
#include <vector>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "ceph/cluster.h"

namespace specreds::cli {

inline constexpr const char* kCephOptionsHelp =
    "Ceph's own options also work, such as --id, --conf, --cluster and --keyring, and CEPH_ARGS.";

/// Moves every option that `command` does not have, with its value, out of `words`.
inline CephArguments take_ceph_options(const CLI::App& command, std::vector<std::string>& words) {
  CephArguments ceph;
  std::vector<std::string> rest;
  for (auto word = words.begin(); word != words.end(); ++word) {
    if (*word == "--") {
      rest.insert(rest.end(), word, words.end());
      break;
    }
    const bool is_option = word->size() > 1 && word->starts_with('-');
    const std::string name = word->substr(0, word->starts_with("--") ? word->find('=') : 2);
    const CLI::Option* own = is_option ? command.get_option_no_throw(name) : nullptr;
    auto& into = is_option && own == nullptr ? ceph : rest;
    into.push_back(*word);
    const bool takes_value =
        own != nullptr ? own->get_items_expected_min() > 0 : !name.starts_with("--no-");
    if (is_option && takes_value && name == *word && word + 1 != words.end())
      into.push_back(*++word);
  }
  words = std::move(rest);
  return ceph;
}

}  // namespace specreds::cli
