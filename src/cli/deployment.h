// The monitors' state at every site, as an operator's command sees it.
#pragma once

#include <future>

#include "base/json.h"
#include "base/thread.h"
#include "config/config.h"
#include "monitor/store.h"

namespace specreds::cli {

/// A site that does not answer holds up only what needs it. Its threads may outlive this.
class Deployment {
 public:
  /// Only one thread at a time uses a site.
  struct SiteAccess {
    Config config;
    Cluster cluster;
    std::optional<Store> connected;

    /// Connects the first time. Throws Error.
    Store& store();
  };

  /// With `service`, it is about that one only.
  Deployment(const std::string& config_path, const std::string& service,
             Secrets secrets = Secrets::kSkip);

  [[nodiscard]] const Config& config() const { return config_; }
  [[nodiscard]] const std::vector<std::string>& names() const { return names_; }
  [[nodiscard]] std::size_t site_count() const { return config_.other_site ? 2 : 1; }
  /// With a connection of its own.
  [[nodiscard]] std::shared_ptr<SiteAccess> open(Site site) const;

  /// What `specreds status --json` prints. Each service is as its active site has it.
  Json status();
  /// The first service, as one site has it.
  Json service_at(Site site);
  /// Where to send a command for the first service.
  Site active_site();

  /// Runs `work` on a thread that nobody has to wait for.
  template <class Work>
  static auto in_background(Work work) {
    std::packaged_task<decltype(work())()> task(std::move(work));
    auto result = task.get_future().share();
    leave_running("ask-site", std::move(task));
    return result;
  }

 private:
  struct Question {
    std::shared_ptr<SiteAccess> site;
    std::shared_future<Json> answer;
    Clock::time_point asked;
  };

  void open_sites();
  std::vector<Json> ask_sites();

  Config config_;
  std::vector<std::string> names_;
  std::vector<Question> questions_;
};

template <class Future>
bool is_ready(const Future& future) {
  return future.wait_for(0s) == std::future_status::ready;
}

}  // namespace specreds::cli
