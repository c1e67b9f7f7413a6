#include "monitor/host_watcher.h"

namespace specreds {
namespace {

constexpr auto kSurveyInterval = 500ms;
constexpr auto kSurveyOverdue = 1s;
constexpr unsigned kFailuresUntilDown = 2;
constexpr auto kRecheckPresent = 30s;
constexpr auto kRecheckMissing = 2s;
constexpr auto kRetryPull = 60s;
constexpr auto kResolveAgain = 10s;
constexpr auto kResolveWhileDown = 2s;

std::optional<bool> other_site_in(const std::optional<Survey>& survey) {
  if (!survey) return std::nullopt;
  const auto said = survey->host.find("reaches_other_site");
  if (said == survey->host.end() || !said->is_boolean()) return std::nullopt;
  return said->get<bool>();
}

}  // namespace

HostWatcher::HostWatcher(HostConfig config, const TlsFiles& tls, Callbacks callbacks)
    : config_(std::move(config)),
      docker_(std::make_shared<Docker>(config_.docker, tls)),
      callbacks_(std::move(callbacks)) {
  if (is_ip_address(config_.address)) address_ = config_.address;
  if (address_.empty() || is_dns_name(config_.docker.address)) keep_resolving();
  survey_now();
}

/// In the background, so that no failover waits for a name server. The last answer stands.
void HostWatcher::keep_resolving() {
  scope_.offload(
      [docker = docker_, name = config_.address, last = address_] {
        docker->refresh_address();
        return resolve(name, last);
      },
      [this](const std::optional<std::string>& found, const std::string& error) {
        scope_.after(up_ || failures_ == 0 ? kResolveAgain : kResolveWhileDown,
                     [this] { keep_resolving(); });
        const bool had_none = address_.empty();
        if (found && std::exchange(address_, *found) != *found) callbacks_.on_change();
        if (had_none) found ? survey_now() : on_surveyed(Clock::now(), std::nullopt, error);
      });
}

void HostWatcher::want_pulse(bool wanted) {
  if (!wanted || config_.docker.is_local()) return pulse_.reset();
  if (!pulse_) pulse_.emplace(docker_, callbacks_.on_silence);
}

void HostWatcher::survey_now() {
  if (surveying_since_ || address_.empty()) return;
  surveying_since_ = Clock::now();
  ++surveys_;
  scope_.offload([docker = docker_] { return docker->survey(); },
                 [this](const std::optional<Survey>& survey, const std::string& error) {
                   on_surveyed(*std::exchange(surveying_since_, std::nullopt), survey, error);
                 });
}

void HostWatcher::on_surveyed(Clock::time_point asked, const std::optional<Survey>& survey,
                              const std::string& error) {
  scope_.after(kSurveyInterval, [this, last = surveys_] {
    if (surveys_ == last) survey_now();
  });
  const bool was_up = up_;
  failures_ = survey ? 0 : std::min(failures_ + 1, kFailuresUntilDown);
  const auto reached = std::exchange(reaches_other_site_, other_site_in(survey));
  if (survey) can_guess_ = survey->host.contains("can_guess");
  // The report comes first, so that no service picks this host before it knows what is left here.
  if (survey) callbacks_.on_survey(asked, *survey);
  up_ = survey || (up_ && failures_ < kFailuresUntilDown);
  if (up_) check_images();
  if (survey && std::exchange(kept_, survey->kept) != survey->kept) callbacks_.on_change();
  if (reached != reaches_other_site_) callbacks_.on_change();
  if (std::exchange(problem_, up_ ? "" : error) == problem_ && up_ == was_up) return;
  if (up_) log::info(config_.name, "is up");
  if (!up_) log::warning(config_.name, "is down: {}", error);
  callbacks_.on_change();
}

void HostWatcher::want_images(const std::map<std::string, Want>& images) {
  std::erase_if(images_, [&](const auto& entry) { return !images.contains(entry.first); });
  for (const auto& [name, want] : images) {
    Image& image = images_[name];
    if (std::exchange(image.want, want).login != want.login) image.next_check = {};
  }
}

void HostWatcher::recheck_image(const std::string& image) {
  if (const auto found = images_.find(image); found != images_.end()) found->second.next_check = {};
}

void HostWatcher::check_images() {
  for (auto& [name, image] : images_) {
    if (!image.busy && Clock::now() >= image.next_check) fetch_image(name, false);
  }
}

void HostWatcher::fetch_image(const std::string& name, bool pull) {
  images_[name].busy = true;
  auto work = [docker = docker_, name, pull, login = images_[name].want.login] {
    if (pull) docker->pull(name, login);
    return docker->find_image(name);
  };
  scope_.offload(work, [this, name, pull](const auto& answer, const std::string& error) {
    const bool present = answer && *answer;
    const bool absent = answer && !*answer;
    const auto found = images_.find(name);
    if (found == images_.end()) return;
    Image& image = found->second;
    const Image before = image;
    image.busy = false;
    image.present = present || (!absent && image.present == true);
    if (present) image.content = (*answer)->content;
    image.problem = absent ? "it does not have the image " + name : error;
    image.next_check =
        Clock::now() + (pull && !*image.present                    ? kRetryPull
                        : *image.present || !image.want.configured ? kRecheckPresent
                                                                   : kRecheckMissing);
    if (absent && image.want.may_pull && !pull) {
      image.problem = "it is pulling the image " + name;
      fetch_image(name, true);
    }
    if (!image.want.configured) image.problem.clear();
    if (image.present == before.present && image.content == before.content &&
        image.problem == before.problem)
      return;
    if (!image.problem.empty()) log::warning(config_.name, "{}", image.problem);
    callbacks_.on_change();
  });
}

bool HostWatcher::is_known() const {
  if (!up_) return failures_ > 0;
  return std::all_of(images_.begin(), images_.end(), [](const auto& entry) {
    return entry.second.present || !entry.second.want.configured;
  });
}

bool HostWatcher::is_doubtful() const {
  return failures_ > 0 || (surveying_since_ && Clock::now() > *surveying_since_ + kSurveyOverdue);
}

bool HostWatcher::has_image(const std::string& image) const {
  const auto found = images_.find(image);
  return found != images_.end() && found->second.present == true;
}

bool HostWatcher::has_image(const std::string& image, const std::string& content) const {
  return has_image(image) && images_.at(image).content == content;
}

std::vector<std::string> HostWatcher::problems() const {
  if (!problem_.empty()) return {problem_};
  std::vector<std::string> all;
  if (reaches_other_site_ == false) all.emplace_back("it cannot reach the other site's Ceph");
  for (const auto& entry : images_) {
    if (!entry.second.problem.empty()) all.push_back(entry.second.problem);
  }
  return all;
}

}  // namespace specreds
