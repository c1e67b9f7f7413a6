#include "config/group.h"

#include <fmt/format.h>

#include "hosts/volume_settings.h"

namespace specreds {
namespace {

constexpr std::size_t kMaxMembers = 16;
constexpr std::size_t kMaxInsideAddresses = 64;

}  // namespace

void read_group(const Section& section, std::vector<ServiceConfig>& services) {
  section.allow({"services", "inside"});
  const auto names = section.texts("services");
  if (names.size() < 2 || names.size() > kMaxMembers) {
    section.refuse("services", fmt::format("must list 2 to {} services", kMaxMembers));
  }
  const auto inside = section.texts("inside");
  if (inside.empty() || inside.size() > kMaxInsideAddresses) {
    section.refuse(
        "inside",
        fmt::format(
            R"(must list 1 to {} addresses that only the members use, such as ["10.0.0.9"])",
            kMaxInsideAddresses));
  }
  for (const std::string& address : inside) {
    section.parsed("inside", [&] { return parse_inside_address(address); });
  }

  std::vector<ServiceConfig*> members;
  for (const std::string& name : names) {
    const auto found = std::find_if(services.begin(), services.end(),
                                    [&](const auto& one) { return one.name == name; });
    auto refuse = [&](const char* problem) {
      section.refuse("services", fmt::format("has '{}', which {}", name, problem));
    };
    if (found == services.end()) refuse("is not a service");
    if (!found->inside.empty()) refuse("is in a group already");
    if (found->commit != CommitMode::kRemotePipelined)
      refuse(R"(needs commit = "remote-pipelined")");
    if (found->disk.str().find(',') != std::string::npos) refuse("has a comma in its disk's name");
    members.push_back(&*found);
    if (found->unprotected_after != members.front()->unprotected_after) {
      refuse("needs the same unprotected_after as the others");
    }
    found->inside = inside;
  }
  for (ServiceConfig* member : members) {
    member->group.clear();
    for (const ServiceConfig* other : members) member->group.push_back(other->disk);
  }
}

}  // namespace specreds
