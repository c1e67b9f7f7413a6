// Keeps asking one host what runs there, and keeps the images on it. For the loop thread.
#pragma once

#include <set>

#include "config/config.h"
#include "monitor/board.h"
#include "monitor/pulse.h"
#include "monitor/runtime.h"

namespace specreds {

class HostWatcher {
 public:
  struct Want {
    bool may_pull = false;
    bool configured = false;  ///< It is a service's `image`, so its absence is the host's problem.
    std::string login;        ///< For the registry.
  };
  struct Callbacks {
    std::function<void(Clock::time_point asked, const Survey&)> on_survey;
    /// What it can run, or its problems, may have changed.
    Task on_change;
    Task on_silence;
  };

  HostWatcher(HostConfig config, const TlsFiles& tls, Callbacks callbacks);

  /// The images that it should have.
  void want_images(const std::map<std::string, Want>& images);
  /// Whether to watch for its silence.
  void want_pulse(bool wanted);
  void survey_now();
  void recheck_image(const std::string& image);

  [[nodiscard]] const HostConfig& config() const { return config_; }
  /// Its IP address. It has one whenever it is up.
  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] const std::shared_ptr<Docker>& docker() const { return docker_; }
  [[nodiscard]] bool is_up() const { return up_; }
  /// False until its first survey and the first look for each image are back.
  [[nodiscard]] bool is_known() const;
  [[nodiscard]] bool can_guess() const { return can_guess_; }
  /// It may have just died.
  [[nodiscard]] bool is_doubtful() const;
  /// Empty unless its driver has just said.
  [[nodiscard]] std::optional<bool> reaches_other_site() const { return reaches_other_site_; }
  [[nodiscard]] bool has_image(const std::string& image) const;
  /// Whether the image of that name has this content.
  [[nodiscard]] bool has_image(const std::string& image, const std::string& content) const;
  [[nodiscard]] const std::vector<InstanceName>& kept() const { return kept_; }
  [[nodiscard]] std::vector<std::string> problems() const;

 private:
  struct Image {
    Want want;
    std::optional<bool> present;
    std::string content;
    bool busy = false;
    Clock::time_point next_check;
    std::string problem;
  };

  void on_surveyed(Clock::time_point asked, const std::optional<Survey>& survey,
                   const std::string& error);
  void keep_resolving();
  void check_images();
  void fetch_image(const std::string& name, bool pull);

  HostConfig config_;
  std::string address_;
  std::shared_ptr<Docker> docker_;
  Callbacks callbacks_;
  bool up_ = false;
  std::optional<bool> reaches_other_site_;
  bool can_guess_ = false;
  std::optional<Pulse> pulse_;
  unsigned failures_ = 0;
  std::string problem_;
  std::optional<Clock::time_point> surveying_since_;
  std::uint64_t surveys_ = 0;
  std::map<std::string, Image> images_;
  std::vector<InstanceName> kept_;
  Scope scope_;
};

}  // namespace specreds
