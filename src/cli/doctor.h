#pragma once

#include <string>

#include "net/http.h"

namespace specreds::cli {

/// Checks the deployment that the file describes, and prints a fix for each failure. It changes
/// nothing that a service uses. Returns 1 if anything failed.
int doctor(const std::string& config_path);

/// Throws EINVAL if the key is that of another certificate.
void require_matching_key(const TlsFiles& tls);

}  // namespace specreds::cli
