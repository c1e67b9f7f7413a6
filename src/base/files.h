// Descriptors and small files. Everything here throws Error.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>
#include <utility>

namespace specreds {

class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor() { reset(); }

  /// Adds O_CLOEXEC. A new file is for its owner only.
  static Descriptor open(const std::filesystem::path& path, int flags);

  [[nodiscard]] int get() const { return number_; }
  void reset();
  /// Reads to the end. Throws EFBIG after `max_bytes`. `name` is for messages.
  [[nodiscard]] std::string read_all(std::size_t max_bytes, std::string_view name) const;
  void write_all(std::string_view bytes, std::string_view name) const;

 private:
  int number_ = -1;
};

inline constexpr std::size_t kMaxSmallFileBytes = 1U << 20;

std::string read_file(const std::filesystem::path& path,
                      std::size_t max_bytes = kMaxSmallFileBytes);

enum class Durability { kUntilReboot, kPermanent };

/// A reader finds the old content or the new, and so does the next boot if it is kPermanent.
void replace_file(const std::filesystem::path& path, std::string_view bytes,
                  Durability durability = Durability::kPermanent);

/// What this machine keeps across a reboot: $SPECREDS_STATE_DIR, or /var/lib/specreds.
std::filesystem::path state_directory();

/// This machine's host name.
std::string machine_name();

/// The directory of the running program.
std::filesystem::path program_directory();

}  // namespace specreds
