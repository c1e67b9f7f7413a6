#include "base/files.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>

#include "base/error.h"

namespace specreds {

Descriptor Descriptor::open(const std::filesystem::path& path, int flags) {
  return Descriptor(
      check_system(::open(path.c_str(), flags | O_CLOEXEC, 0600), "cannot open {}", path.c_str()));
}

void Descriptor::reset() {
  if (number_ >= 0) ::close(std::exchange(number_, -1));
}

std::string Descriptor::read_all(std::size_t max_bytes, std::string_view name) const {
  std::string bytes;
  std::array<char, 16384> block{};
  for (;;) {
    const ssize_t count = ::read(number_, block.data(), block.size());
    if (count < 0 && errno == EINTR) continue;
    if (check_system(count, "cannot read {}", name) == 0) return bytes;
    bytes.append(block.data(), count);
    if (bytes.size() > max_bytes) fail(EFBIG, "{} is over the limit of {} bytes", name, max_bytes);
  }
}

void Descriptor::write_all(std::string_view bytes, std::string_view name) const {
  while (!bytes.empty()) {
    const ssize_t count = ::write(number_, bytes.data(), bytes.size());
    if (count < 0 && errno == EINTR) continue;
    bytes.remove_prefix(check_system(count, "cannot write {}", name));
  }
}

std::string read_file(const std::filesystem::path& path, std::size_t max_bytes) {
  return Descriptor::open(path, O_RDONLY).read_all(max_bytes, path.native());
}

void replace_file(const std::filesystem::path& path, std::string_view bytes,
                  Durability durability) {
  const std::filesystem::path draft = path.native() + "~";
  const auto file = Descriptor::open(draft, O_WRONLY | O_CREAT | O_TRUNC);
  file.write_all(bytes, draft.native());
  if (durability == Durability::kUntilReboot) return std::filesystem::rename(draft, path);
  check_system(::fsync(file.get()), "cannot write {}", draft.c_str());
  std::filesystem::rename(draft, path);
  check_system(::fsync(Descriptor::open(path.parent_path(), O_RDONLY).get()), "cannot write {}",
               path.c_str());
}

std::filesystem::path state_directory() {
  const char* chosen = std::getenv("SPECREDS_STATE_DIR");  // NOLINT(concurrency-mt-unsafe)
  return chosen != nullptr && *chosen == '/' ? chosen : "/var/lib/specreds";
}

std::string machine_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

std::filesystem::path program_directory() {
  return std::filesystem::read_symlink("/proc/self/exe").parent_path();
}

}  // namespace specreds
