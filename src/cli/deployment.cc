#include "cli/deployment.h"

#include <fmt/format.h>

#include "monitor/records.h"
#include "monitor/status.h"

namespace specreds::cli {
namespace {

constexpr auto kSiteTimeout = 5s;
/// How long a site is waited for once another has answered for every service.
constexpr auto kSiteGrace = 500ms;
constexpr auto kStatusLimit = 60s;

/// Only what the present leader has said counts as current.
Json status_at(Deployment::SiteAccess& site, const std::vector<std::string>& names) {
  Json result{{"leader", nullptr}, {"services", Json::object()}, {"hosts", Json::array()}};
  std::optional<Leader> leader;
  Store::Entries stored;
  failover::Status otherwise{.state = "unmonitored", .problems = {"no monitor is leading"}};
  try {
    const bool narrow = names.size() == 1 && site.config.services.size() > 1;
    stored = site.store().read(Table::kStatus, narrow ? records::status_key(names[0]) : "");
    leader = site.store().leader();
  } catch (const Error& error) {
    result["error"] = error.what();
    otherwise = {.state = "unknown", .problems = {error.what()}};
  }
  if (leader) {
    result["leader"] = leader->name;
    otherwise = {.state = "unknown", .problems = {"the leader has not reported on it"}};
  }
  auto entry = [&](const std::string& key) {
    const auto found = stored.find(key);
    return found == stored.end() ? Json()
                                 : parse_versioned(found->second, records::kVersion, "the status");
  };
  auto is_current = [&](const Json& json) {
    return leader && !json.is_null() && json.at("leader") == leader->address;
  };
  const std::set<std::string> wanted(names.begin(), names.end());
  for (const ServiceConfig& config : site.config.services) {
    if (!wanted.contains(config.name)) continue;
    const Json last = entry(records::status_key(config.name));
    Json service = is_current(last) ? last.at("value") : service_json(config.name, otherwise);
    if (!last.is_null()) service["primary"] = last.at("value").at("primary");
    service["site"] = name_of(site.config.site);
    service["commit"] = name_of(config.commit);
    result["services"][config.name] = std::move(service);
  }
  if (const Json hosts = entry(records::kHostsKey); is_current(hosts)) {
    result["hosts"] = hosts.at("value");
    for (Json& host : result["hosts"]) host["site"] = name_of(site.config.site);
  }
  return result;
}

constexpr int kRunsIt = 2;

/// A standby is the last to speak for a service. Serials grow with each change of site.
std::pair<int, std::uint64_t> rank_of(const Json& service) {
  const Json& state = service.at("state");
  const bool unheard = state == "unknown" || state == "unmonitored";
  return {state == "standby" ? 0 : unheard ? 1 : kRunsIt, service.at("serial")};
}

/// The site's answer that speaks for the service, or null.
const Json* speaker_for(const std::vector<Json>& sites, const std::string& name) {
  const Json* best = nullptr;
  for (const Json& site : sites) {
    if (site.is_null() || !site["services"].contains(name)) continue;
    if (best == nullptr || rank_of(site["services"][name]) > rank_of((*best)["services"][name])) {
      best = &site;
    }
  }
  return best;
}

}  // namespace

Store& Deployment::SiteAccess::store() {
  if (!connected) connected.emplace(cluster, config.ceph.group);
  return *connected;
}

Deployment::Deployment(const std::string& config_path, const std::string& service, Secrets secrets)
    : config_(load_config(config_path, secrets)) {
  for (const ServiceConfig& one : config_.services) {
    if (service.empty() || one.name == service) names_.push_back(one.name);
  }
  if (!service.empty() && names_.empty()) {
    std::vector<std::string> known;
    for (const ServiceConfig& one : config_.services) known.push_back(one.name);
    fail(ENOENT, "{} has no service '{}'{}{:.200}", config_path, service,
         known.empty() ? "" : "; it has: ", fmt::format("{}", fmt::join(known, ", ")));
  }
}

std::shared_ptr<Deployment::SiteAccess> Deployment::open(Site site) const {
  Config config = for_site(config_, site);
  Cluster cluster(config.ceph.arguments, kSiteTimeout);
  return std::shared_ptr<SiteAccess>(new SiteAccess{std::move(config), std::move(cluster)});
}

void Deployment::open_sites() {
  while (questions_.size() < site_count()) {
    questions_.push_back({open(static_cast<Site>(questions_.size()))});
  }
}

/// Null for a site that is still silent.
std::vector<Json> Deployment::ask_sites() {
  open_sites();
  for (Question& question : questions_) {
    if (question.answer.valid() && !is_ready(question.answer)) continue;
    question.answer =
        in_background([site = question.site, names = names_] { return status_at(*site, names); });
    question.asked = Clock::now();
  }
  std::vector<Json> sites(questions_.size());
  const bool answered = wait_until(kStatusLimit, [&] {
    bool patient = false;
    for (std::size_t i = 0; i < sites.size(); ++i) {
      if (is_ready(questions_[i].answer)) sites[i] = questions_[i].answer.get();
      patient |= sites[i].is_null() && Clock::now() < questions_[i].asked + kSiteGrace;
    }
    const auto silent = static_cast<std::size_t>(std::count(sites.begin(), sites.end(), Json()));
    return silent == 0 || (!patient && silent < sites.size() &&
                           std::all_of(
                               names_.begin(), names_.end(),
                               [&](const auto& name) {
                                 const Json* site = speaker_for(sites, name);
                                 return site && rank_of((*site)["services"][name]).first == kRunsIt;
                               }));
  });
  if (!answered) fail(ETIMEDOUT, "Ceph does not answer");
  return sites;
}

Json Deployment::status() {
  const std::vector<Json> sites = ask_sites();
  const Json* main =
      names_.empty() ? &sites[sites[0].is_null() ? 1 : 0] : speaker_for(sites, names_[0]);
  Json result{
      {"leader", main->at("leader")}, {"services", Json::array()}, {"hosts", Json::array()}};
  if (main->contains("error")) result["error"] = main->at("error");
  for (const std::string& name : names_) {
    const Json& site = *speaker_for(sites, name);
    result["services"].push_back(site["services"][name]);
    if (site.contains("error")) result["error"] = site["error"];
  }
  for (std::size_t i = 0; i < sites.size(); ++i) {
    const Json& site = sites[i];
    for (const Json& host : site.is_null() ? Json::array() : site["hosts"]) {
      result["hosts"].push_back(host);
    }
    if (sites.size() == 1) break;
    result["sites"].push_back({{"name", name_of(static_cast<Site>(i))},
                               {"leader", site.is_null() ? Json() : site["leader"]},
                               {"error", site.is_null() ? Json("it has not answered yet")
                                                        : site.value("error", Json())}});
  }
  return result;
}

Json Deployment::service_at(Site site) {
  open_sites();
  const Question& question = questions_.at(static_cast<std::size_t>(site));
  if (question.answer.valid()) question.answer.wait();
  return status_at(*question.site, names_)["services"][names_.front()];
}

Site Deployment::active_site() {
  if (site_count() == 1) return Site::kFirst;
  return parse_site(status()["services"][0]["site"].get<std::string>());
}

}  // namespace specreds::cli
