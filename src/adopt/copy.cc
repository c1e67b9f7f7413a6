#include "adopt/copy.h"

#include "base/error.h"
#include "base/output.h"
#include "base/text.h"

namespace specreds::adopt {
namespace {

constexpr int kMaxEarlyPasses = 4;
constexpr auto kQuickPass = 10s;
constexpr std::size_t kMaxWords = 250;
// Exit codes of rsync.
constexpr int kSomeNotCopied = 23;
constexpr int kSomeVanished = 24;

/// Of the last line of progress in some of rsync's output.
std::optional<std::uint64_t> percent_in(std::string_view text) {
  const auto sign = text.rfind('%');
  if (sign == std::string_view::npos) return std::nullopt;
  return std::strtoull(std::string(text.substr(text.rfind(' ', sign) + 1, 3)).c_str(), nullptr, 10);
}

}  // namespace

Copy::Copy(Docker& docker, std::string container_id, const std::vector<Source>& sources,
           std::string volume)
    : docker_(docker), container_id_(std::move(container_id)), volume_(std::move(volume)) {
  std::copy_if(sources.begin(), sources.end(), std::back_inserter(sources_),
               [](const Source& source) { return source.fate == Source::Fate::kDisk; });
  mount();
}

void Copy::mount() {
  std::vector<Json> mounts;
  for (const Source& source : sources_) mounts.push_back(source.mount);
  workshop_.emplace(docker_, container_id_, mounts, volume_);
}

std::vector<std::string> Copy::rsync(std::size_t index, std::vector<std::string> options) const {
  const char* inside = sources_[index].is_directory ? "/" : "";
  options.insert(options.begin(), {"rsync", "--archive", "--hard-links", "--acls", "--xattrs",
                                   "--filter=-x security.selinux", "--numeric-ids", "--delete",
                                   "--modify-window=-1"});
  options.push_back(Workshop::place_of(index) + inside);
  options.push_back(fmt::format("{}/{}{}", Workshop::kDisk, sources_[index].entry, inside));
  return options;
}

void Copy::copy(Pass pass) {
  std::vector<std::string> options{"--sparse", "--info=progress2", "--no-inc-recursive"};
  // A database may be one large file, of which only the changes should be written again.
  if (pass != Pass::kRepair) options.insert(options.end(), {"--inplace", "--no-whole-file"});
  if (pass == Pass::kRepair) options.emplace_back("--checksum");
  std::uint64_t total = 0;
  std::uint64_t done = 0;
  for (const Source& source : sources_) total += source.bytes;
  ProgressBar bar(pass == Pass::kEarly ? "Copying while it runs" : "Copying the rest", true);
  for (std::size_t i = 0; i < sources_.size(); done += sources_[i++].bytes) {
    const auto outcome = workshop_->attempt(rsync(i, options), [&](std::string_view text) {
      if (const auto percent = percent_in(text))
        bar.update(done + sources_[i].bytes / 100 * *percent, total);
    });
    const bool is_full = outcome.complaint.find("No space left") != std::string::npos;
    const bool was_changed = outcome.status == kSomeNotCopied || outcome.status == kSomeVanished;
    if (is_full) fail(ENOSPC, "the disk is too small; run this again with a larger --size");
    if (outcome.status != 0 && !(pass == Pass::kEarly && was_changed))
      fail(EIO, "cannot copy {}: {}", one_line(sources_[i].target), outcome.complaint);
  }
  workshop_->run({"sync", "--file-system", Workshop::kDisk});
  bar.finish();
}

void Copy::get_ahead() {
  catch_up();
  check_ahead();
  catch_up();
}

void Copy::catch_up() {
  for (int pass = 0; pass < kMaxEarlyPasses; ++pass) {
    const auto began = Clock::now();
    copy(Pass::kEarly);
    if (Clock::now() < began + kQuickPass) return;
  }
}

void Copy::check_ahead() {
  mount();  // That empties the host's cache of the disk.
  fmt::print(stderr, "Reading the copy back while it runs.\n");
  for (std::size_t i = 0; i < sources_.size(); ++i) {
    if (!sources_[i].is_directory) continue;
    auto stamps = Stamps::take(*workshop_, Workshop::place_of(i));
    if (!stamps) continue;
    const auto outcome = workshop_->attempt(
        rsync(i, {"--dry-run", "--checksum", "--8-bit-output", "--out-format=%n"}));
    // rsync writes an odd byte of a name in this way.
    const bool is_plain = outcome.output.find("\\#") == std::string::npos;
    if ((outcome.status != 0 && outcome.status != kSomeVanished) || outcome.is_cut || !is_plain)
      continue;
    for (const std::string& path : split(outcome.output, "\n")) stamps->forget(path);
    checked_.emplace(i, std::move(*stamps));
  }
}

std::string Copy::first_difference_in(std::size_t index) {
  const auto changed =
      checked_.contains(index) ? checked_.at(index).changed(*workshop_) : std::nullopt;
  std::vector<std::string> options{"--dry-run", "--itemize-changes"};
  if (!changed) options.emplace_back("--checksum");
  std::string differences = workshop_->run(rsync(index, options));
  for (std::size_t i = 0; changed && i < changed->size() && differences.empty();) {
    std::vector<std::string> words{"rsync",      "--dry-run",         "--checksum",
                                   "--relative", "--no-implied-dirs", "--out-format=%n"};
    for (; i < changed->size() && words.size() < kMaxWords; ++i)
      words.push_back(fmt::format("{}/./{}", Workshop::place_of(index), (*changed)[i]));
    words.push_back(fmt::format("{}/{}/", Workshop::kDisk, sources_[index].entry));
    differences = workshop_->run(words);
  }
  return differences.substr(0, differences.find('\n'));
}

std::string Copy::first_difference() {
  mount();
  fmt::print(stderr, "Checking the copy.\n");
  for (std::size_t i = 0; i < sources_.size(); ++i) {
    if (const std::string difference = first_difference_in(i); !difference.empty())
      return one_line(fmt::format("in {}: {}", sources_[i].target, difference));
  }
  return "";
}

void Copy::finish() {
  copy(Pass::kLast);
  // A write through a memory map need not change a file's time.
  if (first_difference().empty()) return;
  checked_.clear();
  copy(Pass::kRepair);
  if (const std::string difference = first_difference(); !difference.empty())
    fail(EIO, "the copy still differs, so something may be changing the data ({})", difference);
}

}  // namespace specreds::adopt
