#include <fmt/chrono.h>

#include "cli/doctor.h"
#include "cli/doctor_parts.h"
#include "net/certificates.h"

namespace specreds::cli {
namespace {

constexpr std::chrono::days kRenewWithin{60};
constexpr const char* kRenewal =
    "renew it, as in docs/install.md; if specreds init made it, run: specreds init --renew";

}  // namespace

void examine_certificate(Report& report, const std::string& subject,
                         const std::function<std::string()>& fetch) {
  report.check(subject, kRenewal, [&] {
    const auto expiry = expiry_of(fetch());
    const auto left = expiry - std::chrono::system_clock::now();
    const std::string day =
        fmt::format("{:%F}", fmt::gmtime(std::chrono::system_clock::to_time_t(expiry)));
    if (left < 0s) fail(EKEYEXPIRED, "it expired on {}", day);
    if (left < kRenewWithin) {
      report.warn(subject,
                  fmt::format("it expires in {} days, and then nothing can fail over",
                              std::chrono::round<std::chrono::days>(left).count()),
                  kRenewal);
    }
    return "valid until " + day;
  });
}

void require_matching_key(const TlsFiles& tls) {
  bool matches = true;
  try {
    matches = tls.ca.empty() || key_matches({read_file(tls.certificate), read_file(tls.key)});
  } catch (const Error&) {  // They may be in a form that only libcurl reads.
  }
  if (!matches) fail(EINVAL, "{} is not the key of {}", tls.key, tls.certificate);
}

void examine_own_certificates(Report& report, const TlsFiles& tls) {
  if (tls.ca.empty()) return;
  examine_certificate(report, "certificate of the authority", [&] { return read_file(tls.ca); });
  examine_certificate(report, "certificate of the monitors", [&] {
    const std::string text = read_file(tls.certificate);
    if (!key_matches({text, read_file(tls.key)})) fail(EINVAL, "{} is not its key", tls.key);
    return text.substr(0,
                       text.find("-----BEGIN CERT", text.find("-----END CERT")));  // Not its chain.
  });
}

}  // namespace specreds::cli
