#include "test/site_simulation/history.h"

#include <fmt/format.h>

namespace specreds::site_simulation {

void learn(Knowledge& knowledge, const Knowledge& news) {
  for (std::size_t i = 0; i < kMostMembers; ++i) knowledge[i] = std::max(knowledge[i], news[i]);
}

WriteId History::add(WriteId previous, std::size_t cell, std::uint64_t term,
                     const Knowledge& causes) {
  const auto id = static_cast<WriteId>(writes_.size());
  writes_.push_back({previous, term, writes_[previous].content, causes});
  return writes_.back().content.at(cell) = id;
}

WriteId History::identify(const Content& content, const char* what) const {
  const WriteId last = *std::max_element(content.begin(), content.end());
  if (writes_.at(last).content == content) return last;
  throw Violation(fmt::format("{} is torn: it has {}, and write {} left {}", what,
                              fmt::join(content, " "), last,
                              fmt::join(writes_[last].content, " ")));
}

void History::require(WriteId write, WriteId disk, const char* what) const {
  WriteId earlier = disk;
  while (earlier > write) earlier = writes_[earlier].previous;
  if (earlier == write || is_excused_) return;
  throw Violation(
      fmt::format("{}: write {} is not on a disk that ends with {}", what, write, disk));
}

Knowledge History::on_start(std::size_t member, std::uint64_t term, WriteId start) {
  if (term == term_) {
    require(heard_[member], start, "a new host lost an acknowledged write");
    latest_[member] = start;
  }
  return writes_[start].term == term ? writes_[start].causes : Knowledge{};
}

void History::on_write(std::size_t member, WriteId previous, WriteId write) {
  if (latest_[member] == previous && writes_[write].term == term_) latest_[member] = write;
}

void History::on_reply(const Knowledge& shown, std::uint64_t term, bool is_promised) {
  if (term != term_ && !is_promised) return;
  for (std::size_t i = 0; i < kMostMembers; ++i) {
    require(shown[i], latest_[i], "a reply showed a write that is lost");
  }
  learn(heard_, shown);
  if (is_promised) learn(promised_, shown);
}

void History::check_promotion(const std::vector<Content>& disks, bool all) const {
  Knowledge ends{};
  for (std::size_t i = 0; i < disks.size(); ++i) ends[i] = identify(disks[i], "a replica");
  for (std::size_t i = 0; i < disks.size(); ++i) {
    require((all ? heard_ : promised_)[i], ends[i], "a promotion loses an acknowledged write");
    for (std::size_t other = 0; other < disks.size(); ++other) {
      require(writes_[ends[i]].causes[other], ends[other], "a group has an effect with no cause");
    }
  }
}

void History::on_activated(const std::vector<Content>& disks, std::uint64_t term, bool all) {
  check_promotion(disks, all);
  for (std::size_t i = 0; i < disks.size(); ++i) latest_[i] = identify(disks[i], "a replica");
  if (!all) heard_ = promised_;
  term_ = term;
}

}  // namespace specreds::site_simulation
