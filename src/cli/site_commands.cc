#include "cli/site_commands.h"

#include "site/promotion.h"

namespace specreds::cli {
namespace {

using commit::SiteRole;
using Logs = std::shared_future<std::shared_ptr<site::GroupLogs>>;

constexpr auto kSearchLimit = 60s;

/// Why the site cannot be promoted, or "".
std::string objection_to(const Logs& answer, SiteChange change) {
  try {
    const site::GroupLogs& logs = *answer.get();
    if (logs.any_is(SiteRole::kDeposed)) {
      return change == SiteChange::kForced ? "" : "was deposed (--force promotes it all the same)";
    }
    if (change == SiteChange::kForced) return "was not deposed, which is all that --force is for";
    if (logs.any_is(SiteRole::kStandby) || logs.any_is(SiteRole::kPromoting)) return "";
    return logs.any_is(SiteRole::kActive) ? "is the active one" : "has no replica";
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
        [site = deployment.open(static_cast<Site>(i)), disks = service.group] {
          auto logs = std::make_shared<site::GroupLogs>(site->store().rados(), disks);
          logs->refresh();
          return logs;
        });
  }
  // A site that is lost must not hold up the other's promotion.
  std::optional<std::size_t> target;
  const bool decided = wait_until(kSearchLimit, [&] {
    const bool both = is_ready(answers[0]) && is_ready(answers[1]);
    for (std::size_t i = 0; i < answers.size(); ++i) {
      if (is_ready(answers[i]) && objection_to(answers[i], change).empty()) target = i;
    }
    return target || both;
  });
  if (!decided) fail(ETIMEDOUT, "neither site answers");
  if (!target) {
    fail(ENODATA, "cannot move {}: the first site {}, and the second {}", service.name,
         objection_to(answers[0], change), objection_to(answers[1], change));
  }
  if (change == SiteChange::kForced) {
    site::take_back(*answers[*target].get());
  } else if (change == SiteChange::kPlanned) {
    site::hand_over(*answers[1 - *target].get(), *answers[*target].get());
  } else {
    site::promote(*answers[*target].get());
  }
  return static_cast<Site>(*target);
}

}  // namespace specreds::cli
