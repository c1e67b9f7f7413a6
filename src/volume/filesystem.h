// Recognising, making and mounting file systems. Everything here throws Error.
#pragma once

#include <chrono>
#include <filesystem>
#include <string>

#include "base/space.h"

namespace specreds {

/// Looking for every kind takes a hundred reads, one after the other.
enum class Search { kEveryKind, kOursOnly };

/// The type of the file system or partition table, or "" if there is none. A failed read throws.
std::string detect_filesystem(const std::string& device, Search search);

/// The device must read as all zeroes.
void make_filesystem(const std::string& device, const std::string& type);

void mount_filesystem(const std::string& device, const std::filesystem::path& directory,
                      const std::string& type, const std::string& options);

/// False if it is still in use after `limit`. Otherwise the directory is gone too, and with it the
/// copies of the mount that other containers have. Nothing need be mounted there.
[[nodiscard]] bool unmount_filesystem(const std::filesystem::path& directory,
                                      std::chrono::milliseconds limit);

/// The same, but whoever uses the file system keeps it.
void abandon_filesystem(const std::filesystem::path& directory);

/// Updates the sizes and `read_only`. False if `device` is not mounted there.
bool measure_filesystem(const std::string& device, const std::filesystem::path& directory,
                        Space& space);

/// Whether a short search shows that there is no regular file.
bool has_no_file(const std::filesystem::path& directory);

/// Removes lost+found if it is empty, and is either all there is or `unwanted`. Programs such as
/// initdb refuse a directory with anything in it, and e2fsck makes another when it needs one.
void remove_lost_and_found(const std::filesystem::path& directory, bool unwanted);

/// Needs no answer from the file system, which may be broken.
bool is_mounted(const std::string& device, const std::filesystem::path& directory);

}  // namespace specreds
