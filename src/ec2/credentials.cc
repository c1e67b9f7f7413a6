#include "ec2/credentials.h"

#include <cstdlib>
#include <optional>

#include "base/error.h"
#include "base/files.h"
#include "base/json.h"
#include "base/text.h"
#include "net/http.h"

namespace specreds {
namespace {

/// AWS offers new temporary credentials at least five minutes before the old ones expire.
constexpr auto kRefreshAfter = 2min;
constexpr auto kMetadataTimeout = 2s;

std::string environment(const char* name, const std::string& otherwise = {}) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr && *value != 0 ? value : otherwise;
}

std::optional<Credentials> if_complete(Credentials credentials) {
  if (credentials.key_id.empty() || credentials.secret.empty()) return std::nullopt;
  return credentials;
}

std::optional<Credentials> from_variables() {
  return if_complete({environment("AWS_ACCESS_KEY_ID"), environment("AWS_SECRET_ACCESS_KEY"),
                      environment("AWS_SESSION_TOKEN")});
}

std::string shared_file() {
  return environment("AWS_SHARED_CREDENTIALS_FILE", environment("HOME") + "/.aws/credentials");
}

std::optional<Credentials> from_shared_file() {
  const std::string path = shared_file();
  if (std::error_code unreadable; !std::filesystem::exists(path, unreadable)) return std::nullopt;
  const std::string wanted = "[" + environment("AWS_PROFILE", "default") + "]";
  Credentials found;
  bool inside = false;
  for (const std::string& raw : split(without_byte_order_mark(read_file(path)), "\r\n")) {
    const std::string_view line = trim(raw);
    if (line.starts_with('[')) inside = line.starts_with(wanted);
    const auto equals = line.find('=');
    if (!inside || equals == std::string_view::npos) continue;
    const std::string_view key = trim(line.substr(0, equals));
    const std::string_view value = trim(line.substr(equals + 1));
    if (key == "aws_access_key_id") found.key_id = value;
    if (key == "aws_secret_access_key") found.secret = value;
    if (key == "aws_session_token") found.session_token = value;
  }
  return if_complete(found);
}

std::string fetch(const char* method, const std::string& url, std::vector<std::string> headers) {
  const HttpResponse response = HttpClient().send(
      {.method = method, .url = url, .headers = std::move(headers), .timeout = kMetadataTimeout});
  if (!response.ok()) fail(EACCES, "HTTP status {}", response.status);
  return response.body;
}

Credentials from_document(const std::string& text) {
  const Json document = parse_json(text, "the credentials document");
  return {document.at("AccessKeyId"), document.at("SecretAccessKey"), document.value("Token", "")};
}

std::optional<Credentials> from_container() {
  const std::string relative = environment("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
  const std::string url = relative.empty() ? environment("AWS_CONTAINER_CREDENTIALS_FULL_URI")
                                           : "http://169.254.170.2" + relative;
  if (url.empty()) return std::nullopt;
  const std::string token_file = environment("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE");
  const std::string token = token_file.empty() ? environment("AWS_CONTAINER_AUTHORIZATION_TOKEN")
                                               : std::string(trim(read_file(token_file)));
  return from_document(fetch("GET", url, {"Authorization: " + token}));
}

Credentials from_instance_role(const std::string& endpoint) {
  if (environment("AWS_EC2_METADATA_DISABLED") == "true") fail(EACCES, "it is disabled");
  const std::string token =
      "X-aws-ec2-metadata-token: " +
      fetch("PUT", endpoint + "/latest/api/token", {"X-aws-ec2-metadata-token-ttl-seconds: 60"});
  const std::string roles = endpoint + "/latest/meta-data/iam/security-credentials/";
  return from_document(
      fetch("GET", roles + url_encode(trim(fetch("GET", roles, {token}))), {token}));
}

/// Whether a file of variables for systemd leads to credentials.
bool names_credentials(const std::string& path) {
  if (std::error_code unreadable; !std::filesystem::exists(path, unreadable)) return false;
  for (const std::string& line : split(read_file(path), "\r\n")) {
    const std::string_view name = trim(std::string_view(line).substr(0, line.find('=')));
    if (name == "HOME" || name == "AWS_SHARED_CREDENTIALS_FILE" || name == "AWS_ACCESS_KEY_ID" ||
        name.starts_with("AWS_CONTAINER_CREDENTIALS_")) {
      return true;
    }
  }
  return false;
}

}  // namespace

Credentials CredentialSource::get() {
  const MutexLock lock(mutex_);
  if (Clock::now() < fresh_until_) return cached_;
  auto found = from_variables();
  if (!found) found = from_shared_file();
  const char* source = "the container's endpoint";
  try {
    if (!found) found = from_container();
    source = "the instance metadata service";
    if (!found) found = from_instance_role(metadata_endpoint_);
  } catch (const std::exception& error) {
    fail(EACCES, "no AWS credentials in the environment or the credentials file, nor from {}: {}",
         source, error.what());
  }
  cached_ = *found;
  fresh_until_ = Clock::now() + kRefreshAfter;
  return cached_;
}

std::string CredentialSource::check_for_unit(const std::string& unit_environment) {
  get();
  const bool under_home = !from_variables() && !environment("HOME").empty() &&
                          environment("AWS_SHARED_CREDENTIALS_FILE").empty() && from_shared_file();
  if (!under_home || names_credentials(unit_environment)) return "";
  const std::string fix =
      fmt::format("add AWS_SHARED_CREDENTIALS_FILE={} to {}", shared_file(), unit_environment);
  try {
    from_instance_role(metadata_endpoint_);
  } catch (const std::exception&) {
    fail(EACCES,
         "the only AWS credentials are under $HOME, which the monitor's systemd unit does "
         "not have; {}",
         fix);
  }
  return "the monitor's systemd unit has no $HOME, so it uses the instance's role and not the "
         "credentials that were checked; to use those, " +
         fix;
}

void CredentialSource::forget() {
  const MutexLock lock(mutex_);
  fresh_until_ = {};
}

}  // namespace specreds
