// AWS credentials, from the sources that AWS's own tools use.
#pragma once

#include <string>

#include "base/mutex.h"
#include "base/wait.h"

namespace specreds {

struct Credentials {
  std::string key_id;
  std::string secret;
  std::string session_token;
};

/// Tries the environment, the shared credentials file, a container's endpoint and the instance's
/// role (IMDSv2), in that order. Any thread may call it.
class CredentialSource {
 public:
  explicit CredentialSource(std::string metadata_endpoint)
      : metadata_endpoint_(std::move(metadata_endpoint)) {}

  /// Throws Error, saying what it tried.
  Credentials get();
  /// AWS has refused them.
  void forget();
  /// The monitor's systemd unit has no HOME, and only the variables in `unit_environment`. Throws
  /// if it would find no credentials. The result is a warning if it would find other ones.
  std::string check_for_unit(const std::string& unit_environment = "/etc/default/specreds");

 private:
  std::string metadata_endpoint_;
  Mutex mutex_;
  Credentials cached_ GUARDED_BY(mutex_);
  Clock::time_point fresh_until_ GUARDED_BY(mutex_);
};

}  // namespace specreds
