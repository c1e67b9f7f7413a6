// Recognising, making and mounting file systems. Everything here throws Error.
#pragma once

#include <filesystem>
#include <string>

namespace specreds {

/// Looking for every kind takes a hundred reads, one after the other.
enum class Search { kEveryKind, kOursOnly };

/// The type of the file system or partition table, or "" if there is none. A failed read throws.
std::string detect_filesystem(const std::string& device, Search search);

/// The device must read as all zeroes.
void make_filesystem(const std::string& device, const std::string& type);

void mount_filesystem(const std::string& device, const std::filesystem::path& directory,
                      const std::string& type, const std::string& options);

/// Does nothing if nothing is mounted there.
void unmount_filesystem(const std::filesystem::path& directory);

/// Needs no answer from the file system, which may be broken.
bool is_mounted(const std::string& device, const std::filesystem::path& directory);

}  // namespace specreds
