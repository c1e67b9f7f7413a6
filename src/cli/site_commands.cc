#include "cli/site_commands.h"

#include "replica/promotion.h"
#include "site/moves.h"

namespace specreds::cli {
namespace {

using replica::SiteRole;
using Logs = std::shared_future<std::shared_ptr<site::GroupLogs>>;

constexpr auto kSearchLimit = 60s;

/// They may be trimmed while they are read.
void read_backlogs(site::GroupLogs& logs) {
  const bool is_read = wait_until(kSearchLimit, [&] {
    try {
      logs.refresh();
      return true;
    } catch (const Error& error) {
      if (error.code() != ECANCELED) throw;
      return false;
    }
  });
  if (!is_read) fail(ETIMEDOUT, "its logs keep changing");
}

/// Says what a forced promotion gives up.
void explain_force(const replica::Group& logs) {
  for (const replica::Member& member : logs) {
    if (!member.header.is_replica() || member.header.state.whole_from) continue;
    fmt::print("{} goes back to its last whole state, the snapshot {}\n", member.image,
               replica::kLastWholeSnapshot);
    if (logs.size() > 1) fmt::print("it may then disagree with the other disks of its group\n");
  }
}

/// Why the site cannot be promoted, or "".
std::string objection_to(const Logs& answer, SiteChange change) {
  try {
    const replica::Group& logs = answer.get()->members;
    const bool is_forced = change == SiteChange::kForced;
    if (any_is(logs, SiteRole::kDeposed)) {
      return is_forced ? "" : "was deposed (--force promotes it all the same)";
    }
    if (!any_is(logs, SiteRole::kStandby) && !any_is(logs, SiteRole::kPromoting)) {
      return any_is(logs, SiteRole::kActive) ? "is the active one" : "has no replica";
    }
    if (!is_forced) return "";  // The backlogs, which the next question needs, were not read.
    const bool needs_no_force =
        !any_is(logs, SiteRole::kPromoting) && replica::objection_to(logs).empty();
    return needs_no_force ? "was not deposed and is whole, so it needs no --force" : "";
  } catch (const Error& error) {
    return fmt::format("does not answer ({})", error.what());
  }
}

}  // namespace

Site begin_site_change(const Deployment& deployment, SiteChange change) {
  const auto& services = deployment.config().services;
  const ServiceConfig& service = *std::find_if(services.begin(), services.end(), [&](auto& one) {
    return one.name == deployment.names().front();
  });
  if (!is_remote(service.commit)) {
    fail(EINVAL, R"({} has no replica at another site: its commit mode is "{}")", service.name,
         name_of(service.commit));
  }
  std::array<Logs, 2> answers;
  for (std::size_t i = 0; i < answers.size(); ++i) {
    answers[i] = Deployment::in_background(
        [site = deployment.open(static_cast<Site>(i)), disks = service.group, change] {
          auto logs = std::make_shared<site::GroupLogs>(site->store().rados(), disks);
          logs->refresh_headers();
          if (change == SiteChange::kForced) read_backlogs(*logs);
          return logs;
        });
  }
  // A site that is lost must not hold up the other's promotion.
  std::optional<std::size_t> target;
  std::optional<std::size_t> hopeless;  // It is asked only for the reason that it refuses with.
  const bool decided = wait_until(kSearchLimit, [&] {
    const bool both = is_ready(answers[0]) && is_ready(answers[1]);
    for (std::size_t i = 0; i < answers.size(); ++i) {
      if (!is_ready(answers[i]) || !objection_to(answers[i], change).empty()) continue;
      if (change == SiteChange::kForced && replica::never_had_all(answers[i].get()->members)) {
        hopeless = i;
      } else {
        target = i;
      }
    }
    return target || both;
  });
  if (!target) target = hopeless;
  if (!decided && !target) fail(ETIMEDOUT, "neither site answers");
  if (!target) {
    fail(ENODATA, "cannot move {}: the first site {}, and the second {}", service.name,
         objection_to(answers[0], change), objection_to(answers[1], change));
  }
  site::GroupLogs& replicas = *answers[*target].get();
  const replica::Group before = replicas.members;
  if (change == SiteChange::kPlanned) {
    site::hand_over(*answers[1 - *target].get(), replicas);
  } else {
    site::promote(replicas, change == SiteChange::kForced);
  }
  if (change == SiteChange::kForced) explain_force(before);
  return static_cast<Site>(*target);
}

}  // namespace specreds::cli
