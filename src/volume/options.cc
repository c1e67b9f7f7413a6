#include "volume/options.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "hosts/docker.h"
#include "hosts/driver_protocol.h"
#include "hosts/sent_files.h"
#include "net/socket.h"

namespace specreds {
namespace {

bool is_mac_address(const std::string& text) {
  return text.size() == 17 && split(text, ":").size() == 6 &&
         text.find_first_not_of("0123456789abcdef:") == std::string::npos;
}

Hold parse_hold(const std::string& text) {
  const auto parts = split(text, ",");
  if (parts.size() < 3 || !is_mac_address(parts[0]) ||
      !std::all_of(parts.begin() + 2, parts.end(), is_ipv4_address)) {
    fail(EINVAL, "the option hold must be MAC,PORT,IPV4[,IPV4...], not '{}'", text);
  }
  return {parts[0],
          parse_option_number<std::uint16_t>("hold", parts[1]),
          {parts.begin() + 2, parts.end()}};
}

GateSetting parse_gate(const std::string& text) {
  const auto parts = split(text, ",");
  if (parts.size() < 2 || !is_mac_address(parts[0])) {
    fail(EINVAL, "the option gate must be MAC,PORT[,IPV4[:PORT]...], not '{}'", text);
  }
  // The MAC address is for drivers of 033c608, which know the container by it.
  GateSetting gate{parse_option_number<std::uint16_t>("gate", parts[1])};
  std::transform(parts.begin() + 2, parts.end(), std::back_inserter(gate.inside),
                 parse_inside_address);
  return gate;
}

void check_commit_options(const VolumeOptions& options) {
  const CommitMode mode = options.commit.mode;
  if (is_pipelined(mode) != options.gate.has_value()) {
    fail(EINVAL, "the option gate goes with commit=local-pipelined or commit=remote-pipelined");
  }
  const bool grouped =
      !options.commit.members.empty() || (options.gate && !options.gate->inside.empty());
  if (grouped && (mode != CommitMode::kRemotePipelined || options.commit.members.empty())) {
    fail(EINVAL, "a group needs both commit=remote-pipelined and the option members");
  }
}

}  // namespace

VolumeOptions VolumeOptions::parse(const std::string& volume, const OptionMap& given) {
  VolumeOptions options;
  options.image.name = volume;
  for (const auto& [key, value] : given) {
    if (key == "image") {
      options.image = ImageSpec::parse(value);
    } else if (key == "role") {
      options.role = parse_role(value);
    } else if (key == "generation") {
      options.guesses = value == kGuessedGeneration;
      if (!options.guesses) options.generation = parse_option_number<std::uint64_t>(key, value);
    } else if (key == "format") {
      if (value != "true" && value != "false") {
        fail(EINVAL, "the option format must be 'true' or 'false', not '{}'", value);
      }
      options.format = value == "true";
    } else if (key == "hold") {
      options.hold = parse_hold(value);
      options.commit.held = true;
    } else if (key == "commit") {
      options.commit.mode = parse_commit_mode(value);
    } else if (key == "gate") {
      options.gate = parse_gate(value);
    } else if (key == "members") {
      for (const auto& member : split(value, ",")) {
        options.commit.members.push_back(ImageSpec::parse(member));
      }
    } else if (key == "files") {
      decode_files(value);
    } else if (!options.read(key, value)) {
      fail(EINVAL,
           "unknown option '{}'; the options are image, role, generation, filesystem, "
           "mount_options, format, owner, hold, commit, gate, members and files",
           key);
    }
  }
  if (options.role == Role::kChild && options.format) {
    fail(EINVAL, "a child is never formatted; leave out the option format");
  }
  if (options.role == Role::kParent && options.generation != 0) {
    fail(EINVAL, "the option generation needs role=child");
  }
  if (options.guesses && (!InstanceName::parse(volume) || options.role != Role::kChild ||
                          !options.hold || options.commit.mode != CommitMode::kLocal)) {
    fail(EINVAL, "only a monitor's backup may guess its generation; give a number");
  }
  check_commit_options(options);
  return options;
}

}  // namespace specreds
