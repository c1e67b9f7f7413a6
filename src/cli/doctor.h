#pragma once

#include <string>

namespace specreds::cli {

/// Checks the deployment that the file describes, and prints a fix for each failure. It changes
/// nothing that a service uses. Returns 1 if anything failed.
int doctor(const std::string& config_path);

}  // namespace specreds::cli
