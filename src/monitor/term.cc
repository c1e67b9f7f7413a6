#include "monitor/term.h"

#include "monitor/records.h"
#include "monitor/status.h"

namespace specreds {
namespace {

constexpr std::size_t kEventsOnTheBoard = 50;
constexpr std::size_t kMaxRecalledEvents = 10'000;

/// Keeps the newest, each of them once.
void add_event(std::vector<Json>& events, Json event) {
  event.erase("version");
  event.erase("exit");
  const auto place = std::find_if(events.begin(), events.end(), [&](const Json& other) {
    return other.at("time_unix_ms") <= event.at("time_unix_ms");
  });
  if (std::find(place, events.end(), event) == events.end()) events.insert(place, std::move(event));
  if (events.size() > kEventsOnTheBoard) events.pop_back();
}

}  // namespace

Term::Term(Authority authority, Board& board, Store::Entries saved,
           std::shared_ptr<const Config> config)
    : authority_(std::move(authority)),
      board_(board),
      config_(std::move(config)),
      status_(authority_.store, Table::kStatus),
      history_(authority_.store, Table::kHistory),
      output_(authority_.store, Table::kOutput),
      pool_(authority_.lease,
            {[this](const std::string& service, const failover::HostReport& report) {
               if (const auto found = services_.find(service); found != services_.end())
                 found->second->report(report);
             },
             [this] { on_hosts_changed(); },
             [this](const std::string& service, const std::string& host) {
               const auto found = services_.find(service);
               return found != services_.end() && found->second->notice_silence(host);
             }}),
      commands_(authority_.store, [this](const auto& service,
                                         const auto& order) { return on_command(service, order); }),
      chores_(authority_, board_, [this](const std::string& service, auto problems) {
        if (const auto found = services_.find(service); found != services_.end())
          found->second->set_chore_problems(std::move(problems));
      }) {
  board_.with([](Board::Content& content) { content.leading = true; });
  pool_.configure(config_);
  watch_sites();
  for (const ServiceConfig& service : config_->services) adopt(service, saved);
  chores_.configure(config_);
  on_hosts_changed();
  recall_events();
}

Term::~Term() {
  board_.with([](Board::Content& content) {
    content.leading = false;
    content.services.clear();
    content.hosts.clear();
    content.events.clear();
    for (auto& entry : content.counters) {
      entry.second.snapshot.reset();
      entry.second.drill = nullptr;
    }
  });
}

void Term::configure(std::shared_ptr<const Config> config) {
  config_ = std::move(config);
  pool_.configure(config_);
  std::set<std::string> listed;
  for (const ServiceConfig& service : config_->services) {
    listed.insert(service.name);
    if (const auto found = services_.find(service.name); found != services_.end()) {
      found->second->reload(std::make_shared<Executor>(authority_, config_, service, pool_.ec2()));
    }
  }
  std::erase_if(services_, [&](const auto& entry) { return !listed.contains(entry.first); });
  board_.with([&](Board::Content& content) {
    std::erase_if(content.counters,
                  [&](const auto& entry) { return !listed.contains(entry.first); });
    std::erase_if(content.services, [&](const auto& entry) {
      if (listed.contains(entry.first)) return false;
      log::info(entry.first, "is no longer watched; its container keeps running");
      status_.put(records::status_key(entry.first), "");
      return true;
    });
  });
  watch_sites();
  adopt_added();
  chores_.configure(config_);
  on_hosts_changed();
}

void Term::recall_events() {
  scope_.offload(
      [store = authority_.store] {
        std::vector<Json> events;
        for (const auto& entry : store->read(Table::kHistory, "", kMaxRecalledEvents))
          add_event(events, parse_versioned(entry.second, records::kVersion, "the history"));
        return events;
      },
      [this](const std::optional<std::vector<Json>>& events, const std::string& /*error*/) {
        board_.with([&](Board::Content& content) {
          for (const Json& event : events.value_or(std::vector<Json>()))
            add_event(content.events, event);
        });
      });
}

void Term::watch_sites() {
  if (!config_->other_site) other_cluster_.reset();
  if (config_->other_site && !other_cluster_) {
    other_cluster_ = std::make_shared<OtherCluster>(config_->other_site->arguments);
  }
  auto before = std::exchange(sites_, {});
  for (const ServiceConfig& service : config_->services) {
    if (!is_remote(service.commit) || service.disk != service.group.front()) continue;
    SiteWatcher::Setup setup{
        service.group, config_->site == Site::kFirst,
        service.unprotected_after || service.commit == CommitMode::kRemoteAsync};
    for (const ServiceConfig& member : config_->services) {
      if (member.group != service.group) continue;
      setup.settings[member.disk.str()] = {member.unprotected_after, member.copy_rate};
    }
    auto& watcher = sites_[service.disk.str()] = std::move(before[service.disk.str()]);
    if (watcher && watcher->setup() == setup) continue;
    watcher = std::make_unique<SiteWatcher>(setup, authority_, other_cluster_, replica_turns_,
                                            [this] { on_hosts_changed(); });
  }
}

void Term::tell_standing(ServiceRunner& runner) const {
  const auto watcher = sites_.find(runner.service().group.front().str());
  runner.stand(watcher == sites_.end()
                   ? replica::Standing{failover::Duty::kActive, replica::Routing::kAllowed}
                   : watcher->second->standing());
}

void Term::adopt_added() {
  scope_.offload([store = authority_.store] { return store->read(Table::kServices); },
                 [this, config = config_](const std::optional<Store::Entries>& saved,
                                          const std::string& /*error*/) {
                   if (config != config_) return;  // A later reload has asked again.
                   if (!saved) return scope_.after(1s, [this] { adopt_added(); });
                   for (const ServiceConfig& service : config_->services) {
                     if (!services_.contains(service.name)) adopt(service, *saved);
                   }
                   on_hosts_changed();
                 });
}

void Term::adopt(const ServiceConfig& service, const Store::Entries& saved) {
  const std::string name = service.name;
  records::Service stored{service.disk.str()};
  try {
    if (const auto found = saved.find(name); found != saved.end()) {
      stored = records::decode_service(found->second, name);
    }
    if (stored.disk != service.disk.str() && stored.placement.has_served) {
      fail(EINVAL, "it runs on the disk {}, not {}; a service for another disk needs another name",
           stored.disk, service.disk.str());
    }
    // An adoption that was given up may have left its container's image under this name.
    if (stored.disk != service.disk.str() && !stored.placement.primary)
      stored.placement.image.reset();
  } catch (const std::exception& error) {
    log::error(name, "{}", error.what());
    return show(name, {.state = "blocked", .problems = {error.what()}});
  }
  auto count_probe = [this, name](bool answered) {
    board_.with([&](Board::Content& content) {
      ServiceCounters& counters = content.counters[name];
      ++counters.probes;
      counters.missed_probes += answered ? 0 : 1;
    });
  };
  auto keep_output = [this, name](const std::optional<failover::Exit>& exit) {
    if (!exit) return output_.put(name, "");
    output_.put(name,
                to_text({{"version", records::kVersion}, {"exit", records::exit_json(exit)}}));
  };
  services_[name] = std::make_unique<ServiceRunner>(
      std::make_shared<Executor>(authority_, config_, service, pool_.ec2()),
      std::move(stored.placement), pool_,
      ServiceRunner::Callbacks{[this, name](const auto& status) { show(name, status); },
                               [this, name](const auto& episode) { record(name, episode); },
                               count_probe, keep_output});
  tell_standing(*services_[name]);
}

void Term::show(const std::string& service, const failover::Status& status) {
  board_.with([&](Board::Content& content) { content.services[service] = status; });
  status_.put(records::status_key(service), to_text({{"version", records::kVersion},
                                                     {"leader", authority_.store->address()},
                                                     {"value", service_json(service, status)}}));
  show_hosts();
}

void Term::record(const std::string& service, const failover::Episode& episode) {
  const Json entry = records::history_entry(service, episode);
  log::info(service, "{} after {} ms: {}", episode.kind, (episode.ended - episode.noticed) / 1ms,
            episode.cause);
  history_.put(records::history_key(service, episode.serial), to_text(entry));
  hook_.announce(config_->monitor.event_hook, entry);
  board_.with([&](Board::Content& content) {
    add_event(content.events, entry);
    ServiceCounters& counters = content.counters[service];
    ++counters.episodes[episode.kind];
    if (episode.kind != "failover") return;
    counters.last_failover_seconds =
        std::chrono::duration<double>(episode.ended - episode.last_answer.value_or(episode.noticed))
            .count();
  });
}

void Term::on_hosts_changed() {
  // One pass over the services serves many changes.
  if (std::exchange(hosts_changed_, true)) return;
  scope_.after(0ms, [this] {
    hosts_changed_ = false;
    for (const auto& entry : services_) {
      tell_standing(*entry.second);
      entry.second->review_hosts();
      entry.second->advance();
    }
    show_hosts();
  });
}

void Term::show_hosts() {
  if (std::exchange(hosts_to_show_, true)) return;
  scope_.after(10ms, [this] {
    hosts_to_show_ = false;
    const auto hosts = pool_.status();
    if (board_.with([&](Board::Content& content) { return std::exchange(content.hosts, hosts); }) ==
        hosts)
      return;
    status_.put(records::kHostsKey, to_text({{"version", records::kVersion},
                                             {"leader", authority_.store->address()},
                                             {"value", hosts_json(hosts)}}));
  });
}

CommandReply Term::on_command(const std::string& service, const failover::Order& order) {
  authority_.lease->check();
  const auto found = services_.find(service);
  if (found == services_.end()) return {"the leader does not watch a service of that name"};
  const std::uint64_t serial = found->second->status().serial;
  CommandReply reply{found->second->command(order), serial};
  if (order.command == failover::Command::kAbort) reply.aborted = found->second->last_aborted();
  return reply;
}

}  // namespace specreds
