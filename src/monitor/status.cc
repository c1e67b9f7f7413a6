#include "monitor/status.h"

#include "monitor/records.h"

namespace specreds {

Json service_json(const std::string& name, const failover::Status& status) {
  auto or_null = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
  return {{"name", name},
          {"state", status.state},
          {"primary", or_null(status.primary)},
          {"serial", status.serial},
          {"backup", or_null(status.backup)},
          {"folding", status.folding},
          {"replication", status.replication.value_or(Replication()).to_json()},
          {"space", status.space ? status.space->to_json() : Json()},
          {"last_exit", records::exit_json(status.last_exit)},
          {"data_outside", status.data_outside},
          {"repair", status.repair ? Json{{"host", status.repair->instance.host},
                                          {"serial", status.repair->instance.serial}}
                                   : Json()},
          {"problems", status.problems}};
}

Json hosts_json(const std::map<std::string, HostStatus>& hosts) {
  Json list = Json::array();
  for (const auto& [name, host] : hosts) {
    list.push_back({{"name", name},
                    {"address", host.address},
                    {"up", host.up},
                    {"instances", host.instances},
                    {"problems", host.problems}});
  }
  return list;
}

}  // namespace specreds
