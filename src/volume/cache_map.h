// Which parts of a file system's files this host has in its page cache. The disk's requests cannot
// tell that, since what is cached is no longer read.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/files.h"

namespace specreds {

/// A hint: it may be old, partial or wrong, and a container chose its paths.
struct CacheMap {
  static constexpr std::uint64_t kChunkBytes = 1U << 20;
  static constexpr std::size_t kMaxEncodedBytes = 256U << 10;

  struct File {
    std::string path;  ///< From the root of the file system, with no leading slash.
    std::vector<std::pair<std::uint64_t, std::uint64_t>> runs;  ///< The first chunk, and the end.

    [[nodiscard]] std::uint64_t chunks() const;
    bool operator==(const File&) const = default;
  };
  std::vector<File> files;  ///< The smallest first, since a byte of those is used most often.

  /// Empty if `keep_going` said no, or `device` is not what is mounted at `root`. It reads no file,
  /// and changes no access time. A tree that is too large is surveyed in part.
  static std::optional<CacheMap> survey(const std::string& device,
                                        const std::filesystem::path& root,
                                        const std::function<bool()>& keep_going);

  /// To stay within kMaxEncodedBytes, it leaves out the files that have least in the cache.
  [[nodiscard]] std::string encode() const;
  /// Throws.
  static CacheMap decode(const std::string& text);
};

/// For reading, with no change to its access time. It is not open unless `path` leads to a regular
/// file below `directory`, on the same file system and through no symbolic link.
Descriptor open_plain_file(int directory, const std::string& path);

}  // namespace specreds
