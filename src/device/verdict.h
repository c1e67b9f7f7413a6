// How a disk that began on a guess learns its generation, and says whether the guess was right.
//
// It goes through two files, since the driver may be asked before the disk's server exists.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

namespace specreds::recovery {
class Guess;
}

namespace specreds::verdict {

/// A guess that has had no generation for this long is given up, and so is the wait for a verdict.
inline constexpr std::chrono::seconds kLimit{10};

/// Returns once the volume's guess has proved right. Otherwise it throws Error.
void ask(const std::string& volume, std::uint64_t generation);
/// Gives up the volume's guess, unless it has a generation.
void call_off(const std::string& volume);
/// For the disk's server. Waits for one of the above, and carries it out.
void give(const std::string& volume, recovery::Guess& guess);

/// Before anything else, and before each new guess. The generation stays, since it may have come
/// first.
void prepare(const std::string& volume);
void forget(const std::string& volume);

}  // namespace specreds::verdict
