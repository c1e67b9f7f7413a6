// The byte format of everything that the class stores or is sent; see docs/formats.md.
//
// A type takes part by listing its members in `static void fields(auto& self, auto& visit)`.
// A top-level type also has a `kVersion`, which is its first byte.
#pragma once

#include <cerrno>
#include <concepts>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

namespace specreds::cls {

/// The bytes are not a valid encoding.
struct Malformed : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// The bytes come from a later release.
struct NewerVersion : Malformed {
  NewerVersion() : Malformed("written by a newer version of SpecREDS") {}
};

/// The result of `decoding`, or the errno that the class gives for what it threw.
int or_errno(const auto& decoding) {
  try {
    return decoding();
  } catch (const NewerVersion&) {
    return -EPROTONOSUPPORT;
  } catch (const Malformed&) {
    return -EBADMSG;
  }
}

inline constexpr std::size_t kMaxStringBytes = 1024;

class Encoder {
 public:
  void operator()(const auto&... values) { (put(values), ...); }
  std::string take() { return std::move(bytes_); }

 private:
  template <class T>
  void put(const T& value) {
    if constexpr (std::is_enum_v<T> || std::same_as<T, bool>) {
      bytes_.push_back(static_cast<char>(value));
    } else if constexpr (std::unsigned_integral<T>) {
      for (std::size_t i = 0; i < sizeof(T); ++i) {
        bytes_.push_back(static_cast<char>(value >> (8 * i)));
      }
    } else {
      T::fields(value, *this);
    }
  }
  void put(const std::string& value) {
    put(static_cast<std::uint32_t>(value.size()));
    bytes_ += value;
  }
  template <class T>
  void put(const std::optional<T>& value) {
    put(value.has_value());
    if (value) put(*value);
  }
  template <class T>
  void put(const std::vector<T>& values) {
    put(static_cast<std::uint32_t>(values.size()));
    for (const T& value : values) put(value);
  }

  std::string bytes_;
};

/// Never trusts a length: memory grows only with the bytes that are really there.
class Decoder {
 public:
  explicit Decoder(std::string_view bytes, std::size_t max_string_bytes = kMaxStringBytes)
      : rest_(bytes), max_string_bytes_(max_string_bytes) {}
  void operator()(auto&... values) { (get(values), ...); }
  [[nodiscard]] bool finished() const { return rest_.empty(); }

 private:
  std::string_view take(std::size_t count) {
    if (count > rest_.size()) throw Malformed("truncated");
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return taken;
  }
  template <class T>
  T next() {
    T value{};
    get(value);
    return value;
  }
  std::uint8_t byte_up_to(std::uint8_t largest) {
    const auto value = next<std::uint8_t>();
    if (value > largest) throw Malformed("value out of range");
    return value;
  }

  template <class T>
  void get(T& value) {
    if constexpr (std::same_as<T, bool>) {
      value = byte_up_to(1) == 1;
    } else if constexpr (std::is_enum_v<T>) {
      value = static_cast<T>(byte_up_to(static_cast<std::uint8_t>(T::kLast)));
    } else if constexpr (std::unsigned_integral<T>) {
      std::uint64_t wide = 0;
      unsigned shift = 0;
      for (const char byte : take(sizeof(T))) {
        wide |= std::uint64_t{static_cast<std::uint8_t>(byte)} << shift;
        shift += 8;
      }
      value = static_cast<T>(wide);
    } else {
      T::fields(value, *this);
    }
  }
  void get(std::string& value) {
    const auto size = next<std::uint32_t>();
    if (size > max_string_bytes_) throw Malformed("string too long");
    value = take(size);
  }
  template <class T>
  void get(std::optional<T>& value) {
    if (next<bool>()) value = next<T>();
  }
  template <class T>
  void get(std::vector<T>& values) {
    for (auto left = next<std::uint32_t>(); left > 0; --left) values.push_back(next<T>());
  }

  std::string_view rest_;
  std::size_t max_string_bytes_;
};

template <class T>
std::string encode(const T& value) {
  Encoder encoder;
  encoder(T::kVersion, value);
  return encoder.take();
}

/// Throws Malformed, also if the type has a `valid()` that says no.
template <class T>
T decode(std::string_view bytes) {
  Decoder decoder(bytes);
  std::uint8_t version = 0;
  decoder(version);
  if (version > T::kVersion) throw NewerVersion();
  if (version == 0) throw Malformed("version 0");
  T value{};
  decoder(value);
  if (!decoder.finished()) throw Malformed("trailing bytes");
  if constexpr (requires { value.valid(); }) {
    if (!value.valid()) throw Malformed("invalid content");
  }
  return value;
}

}  // namespace specreds::cls
