#include "commit/backing.h"

#include "commit/pipeline.h"

namespace specreds {
namespace {

class PlainDisk final : public Backing {
 public:
  PlainDisk(const Cluster& cluster, const ImageSpec& spec, const DiskOptions& options)
      : disk_(cluster, spec, options) {}

  void read(std::uint64_t offset, std::span<char> target, Disk::Completion completion) override {
    disk_.read(offset, target, std::move(completion));
  }
  void write(std::uint64_t offset, std::span<const char> data,
             Disk::Completion completion) override {
    disk_.write(offset, data, std::move(completion));
  }
  void write_zeroes(std::uint64_t offset, std::uint64_t length,
                    Disk::Completion completion) override {
    disk_.write_zeroes(offset, length, std::move(completion));
  }
  void when_safe(std::function<void()> release) override { release(); }
  void when_active(std::function<void()> release) override { release(); }
  void claim(std::uint64_t generation) override { disk_.claim(generation); }
  void set_backlog(bool has_backlog) override { disk_.set_backlog(has_backlog); }
  std::uint64_t size_bytes() override { return disk_.size_bytes(); }
  Health health() override { return {disk_.phase(), disk_.stalled_for()}; }
  void close() override { disk_.close(); }

 private:
  Disk disk_;
};

}  // namespace

std::unique_ptr<Backing> open_backing(const Cluster& cluster, const ImageSpec& spec,
                                      const DiskOptions& options, const CommitOptions& commit) {
  const bool is_child = options.role == Role::kChild;
  if (commit.mode == CommitMode::kLocal) {
    try {
      return std::make_unique<PlainDisk>(cluster, spec, options);
    } catch (const Error& error) {
      if (error.code() != EUCLEAN || (is_child && !commit.held)) throw;
    }
    if (!is_child) {
      commit::Pipeline(cluster, spec, options, commit).close();
      return std::make_unique<PlainDisk>(cluster, spec, options);
    }
  }
  if (is_child && !commit.held) {
    fail(EINVAL, "a child in the mode {} needs its traffic held", name_of(commit.mode));
  }
  return std::make_unique<commit::Pipeline>(cluster, spec, options, commit);
}

}  // namespace specreds
